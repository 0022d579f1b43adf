# A Rack application with sessions and cached views, both through Dalli.
require 'dalli'
require 'json'
require 'rack'
require 'rack/session/dalli'

server = "127.0.0.1:#{ARGV[0]}"
views = Dalli::Client.new(server, namespace: 'shop', compress: false)
site = lambda do |env|
  _, action, number = env['PATH_INFO'].split('/')
  session = env['rack.session']
  views.fetch("views/products/#{number}", 3600) { Random.bytes(8000) } if action == 'page'
  session.update('user' => number, 'cart' => SecureRandom.hex(800)) if action == 'login'
  [200, {}, [action == 'return' ? session['user'].to_s : '']]
end
sessions = Rack::Session::Dalli.new(site, memcache_server: server, namespace: 'shop:rack:session', expire_after: 86_400)

browser = Rack::MockRequest.new(sessions)
cookies = {}
logged_out = JSON.parse($stdin.read).filter_map do |action, number|
  reply = browser.get("/#{action}/#{number}", 'HTTP_COOKIE' => action == 'return' ? cookies[number] : '')
  cookies[number] = reply['Set-Cookie'][/[^;]*/] if action == 'login'
  number if action == 'return' && reply.body != number.to_s
end
puts JSON.generate(logged_out)
