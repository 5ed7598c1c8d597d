<?php
// A transaction over many keys, in phpredis or Predis. With "refused", phpredis must fail at once.

require __DIR__ . '/common.php';

if ($argv[1] === 'predis') {
    require 'Predis/autoload.php';
    $r = new Predis\Client(getenv('REDIS_URL'));
    [$transaction, $version] = [$r->transaction(), Predis\Client::VERSION];
} else {
    $r = new Redis();
    $r->connect($url['host'], $url['port']);
    [$transaction, $version] = [$r->multi(), phpversion('redis')];
}

$keys = array_map(fn ($i) => "k$i", range(0, 19));
$began = microtime(true);
try {
    foreach ($keys as $i => $key) {
        $transaction->incrBy($key, $i);
    }
    same($transaction->exec(), range(0, 19));
    same($r->mget($keys), array_map('strval', range(0, 19)));
    same($argv[1] === 'refused', false);
} catch (RedisException $e) {
    if ($argv[1] !== 'refused') {
        throw $e;
    }
    same(strtok($e->getMessage(), ' '), 'CROSSSHARD');
    same(microtime(true) - $began < 10, true); // its timeout is 60 s
}

echo "passed $version\n";
