<?php
// Symfony's tag-aware cache. Its script deletes a tag's items without declaring them.

require __DIR__ . '/common.php';
require 'Symfony/Component/Cache/autoload.php';

use Symfony\Component\Cache\Adapter\RedisTagAwareAdapter;

$cache = new RedisTagAwareAdapter(RedisTagAwareAdapter::createConnection(getenv('REDIS_URL')), 'app');
$served = fn ($tag) => count(array_filter(range(1, 30), fn ($i) => $cache->getItem("$tag$i")->isHit()));

foreach (['news', 'sport'] as $tag) {
    foreach (range(1, 30) as $i) {
        same($cache->save($cache->getItem("$tag$i")->set($i)->tag($tag)), true);
    }
}
same($served('news'), 30);
same($cache->invalidateTags(['news']), true);
same([$served('news'), $served('sport')], [0, 30]);

echo 'passed ', packagedVersion('php-symfony-cache'), "\n";
