<?php
// Laravel's "cache" or its "queue", with the prefixes that a new application has.

require __DIR__ . '/common.php';
foreach (['Cache', 'Queue', 'Redis'] as $component) {
    require_once "Illuminate/$component/autoload.php";
}

$app = new Illuminate\Container\Container();
$redis = new Illuminate\Redis\RedisManager($app, 'phpredis', [
    'options' => ['prefix' => 'laravel_database_'],
    'default' => ['host' => $url['host'], 'port' => $url['port']],
]);

class Square
{
    public static $results = [];

    public function fire($job, $n)
    {
        if ($n === 0 && $job->attempts() === 1) {
            return $job->release();
        }
        self::$results[$n] = $n * $n;
        $job->delete();
    }
}

if ($argv[1] === 'cache') {
    $cache = new Illuminate\Cache\Repository(new Illuminate\Cache\RedisStore($redis, 'laravel_cache'));
    $values = array_combine(array_map(fn ($i) => "k$i", range(1, 20)), array_map(fn ($i) => "v$i", range(1, 20)));
    same($cache->putMany($values, 600), true);
    same($cache->many(array_keys($values)), $values);
} else {
    $queue = new Illuminate\Queue\RedisQueue($redis);
    $queue->setContainer($app);
    foreach (range(0, 8) as $n) {
        $queue->push('Square', $n);
    }
    $queue->later(0, 'Square', 9);
    same($queue->size(), 10);
    while ($job = $queue->pop()) {
        $job->fire();
    }
    ksort(Square::$results);
    same(Square::$results, array_map(fn ($n) => $n * $n, range(0, 9)));
    same($queue->size(), 0);
}

echo 'passed ', packagedVersion('php-illuminate-redis'), "\n";
