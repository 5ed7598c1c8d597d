<?php
// phpredis, also as the session handler with locking.

require __DIR__ . '/common.php';

$host = ($url['scheme'] === 'rediss' ? 'tls://' : 'tcp://') . $url['host'];
$r = new Redis();
$r->pconnect($host, $url['port']);

same($r->mset(['hello' => 'a', 'foo' => 'b', 'bar' => 'c']), true);
same($r->mget(['bar', 'none', 'hello']), ['c', false, 'a']);
same($r->pipeline()->get('foo')->strlen('bar')->exec(), ['b', 1]);
same($r->eval("return redis.call('get', KEYS[1])", ['foo'], 1), 'b');

$r->watch('{u}n');
same($r->multi()->incr('{u}n')->incr('{u}m')->exec(), [1, 1]);

$r->rPush('{bar}queue', 'job');
same($r->blPop(['{hello}queue', '{bar}queue'], 5), ['{bar}queue', 'job']);

$r->setOption(Redis::OPT_SCAN, Redis::SCAN_RETRY);
$found = [];
for ($cursor = null; $keys = $r->scan($cursor);) {
    $found = array_merge($found, $keys);
}
same(count($found), 5);

// An error that is not ERR throws, so it cannot be taken for a miss.
try {
    $r->rename('hello', 'foo');
    same('no exception', 'an exception');
} catch (RedisException $e) {
    same(strtok($e->getMessage(), ' '), 'CROSSSHARD');
}

ini_set('session.save_handler', 'redis');
ini_set('session.save_path', "$host:{$url['port']}");
ini_set('redis.session.locking_enabled', '1');
session_start();
$_SESSION['user'] = 7;
session_write_close();
same($r->get('PHPREDIS_SESSION:' . session_id()), 'user|i:7;');
same($r->keys('*_LOCK'), []);

echo 'passed ', phpversion('redis'), "\n";
