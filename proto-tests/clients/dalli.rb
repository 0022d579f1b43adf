# Usage: ruby dalli.rb HOST:PORT [USER PASSWORD]
require 'dalli'

def expect(found, expected)
  raise "#{found.inspect} is not #{expected.inspect}" unless found == expected
end

address, username, password = ARGV
cache = Dalli::Client.new(address, { username: username, password: password, socket_timeout: 20 }.compact)

expect(cache.version[address].start_with?('1.6.'), true)
cache.set('object', { a: [1, 2] })
expect(cache.get('object'), { a: [1, 2] })
# This release of Dalli takes `Not found` for success in a replace, with memcached too.
cache.replace('none', 1)
expect([cache.add('object', 1), cache.get('none')], [false, nil])
expect([cache.fetch('made') { 1 }, cache.fetch('made') { 2 }], [1, 1])
cache.cas('made') { |number| number + 1 }
expect([cache.gat('made', 100), cache.touch('made', 100), cache.touch('none', 100)], [2, true, nil])
expect([cache.incr('n', 1, 0, 10), cache.incr('n', 5), cache.decr('n', 100)], [10, 15, 0])
cache.set('raw', 'b', 0, raw: true)
expect([cache.append('raw', 'c'), cache.prepend('raw', 'a'), cache.get('raw')], [true, true, 'abc'])

many = (1..2000).to_h { |number| ["key#{number}", number] }
cache.multi { many.each { |key, number| cache.set(key, number) } }
expect(cache.get_multi(many.keys + ['none']), many)
expect([cache.delete('raw'), cache.stats[address]['curr_items']], [true, '2003'])
expect([cache.flush, cache.get('object')], [[true], nil])
puts 'passed'
