<?php
// PHP's own session handler, with locking, beside look-aside pages.
ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', "127.0.0.1:$argv[1]");
ini_set('session.use_cookies', '0');
ini_set('session.cache_limiter', '');
ini_set('memcached.sess_locking', '1');

$cache = new Memcached();
$cache->setOptions([Memcached::OPT_TCP_NODELAY => true, Memcached::OPT_COMPRESSION => false]);
$cache->addServer('127.0.0.1', (int) $argv[1]);
$cookies = [];
$logged_out = [];
foreach (json_decode(stream_get_contents(STDIN)) as [$action, $number]) {
    if ($action === 'page') {
        $cache->get("page:$number") || $cache->set("page:$number", random_bytes(8000), 3600);
        continue;
    }
    session_id($cookies[$number] ??= session_create_id());
    session_start();
    if ($action === 'login') {
        $_SESSION = ['user' => $number, 'cart' => bin2hex(random_bytes(800))];
    } elseif (($_SESSION['user'] ?? null) !== $number) {
        $logged_out[] = $number;
    }
    session_write_close();
}
echo json_encode($logged_out);
