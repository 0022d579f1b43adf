<?php
// Usage: php memcached.php PORT text|binary

function expect(mixed $found, mixed $expected): void
{
    if ($found !== $expected) {
        throw new Exception(var_export($found, true) . ' is not ' . var_export($expected, true));
    }
}

$isBinary = $argv[2] === 'binary';
$cache = new Memcached();
$cache->setOptions([Memcached::OPT_BINARY_PROTOCOL => $isBinary, Memcached::OPT_COMPRESSION => false]);
$cache->addServer('127.0.0.1', (int) $argv[1]);

expect(str_starts_with(current($cache->getVersion()), '1.6.'), true);
expect($cache->setMulti(['a' => [1, 'two'], 'n' => 5, 's' => 'b']), true);
expect($cache->getMulti(['a', 'none', 'n']), ['a' => [1, 'two'], 'n' => 5]);
expect([$cache->add('a', 1), $cache->replace('none', 1)], [false, false]);
expect([$cache->append('s', 'c'), $cache->prepend('s', 'a'), $cache->get('s')], [true, true, 'abc']);
expect([$cache->increment('n', 10), $cache->decrement('n', 20), $cache->increment('none')], [15, 0, false]);

$token = $cache->get('s', null, Memcached::GET_EXTENDED)['cas'];
expect([$cache->cas($token, 's', 'x'), $cache->cas($token, 's', 'y')], [true, false]);
expect([$cache->set('month', 1, 2592000), $cache->set('past', 1, 2592001)], [true, true]);
expect($cache->getMulti(['month', 'past']), ['month' => 1]);
expect($cache->set('s', str_repeat('x', 2000000)), false);
expect([$cache->getResultCode(), $cache->get('s')], [Memcached::RES_E2BIG, false]);
expect([$cache->touch('a', 100), $cache->delete('month'), $cache->delete('month')], [true, true, false]);

if (!$isBinary) {
    $keys = $cache->getAllKeys();
    sort($keys);
    expect($keys, ['a', 'n']);
}
expect(current($cache->getStats())['curr_items'], 2);
expect([$cache->flush(), $cache->get('a')], [true, false]);
echo "passed\n";
