<?php

// PHP's layers. See ../README.md.

declare(strict_types=1);

require 'Illuminate/Cache/autoload.php';
require 'Illuminate/Container/autoload.php';
require 'Illuminate/Queue/autoload.php';
require 'Illuminate/Redis/autoload.php';
require 'Symfony/Component/Cache/autoload.php';
require 'Symfony/Component/Lock/autoload.php';
require __DIR__ . '/checks.php';
require __DIR__ . '/laravel.php';
require __DIR__ . '/queue.php';
require __DIR__ . '/sessions.php';
require __DIR__ . '/symfony.php';

if ($argv[2] === 'work') {
    workOnQueue();
}
$layers = [
    'laravel' => laravel(...),
    'laravel-queue' => laravelQueue(...),
    'symfony-cache' => symfonyCache(...),
    'symfony-tags' => symfonyTags(...),
    'symfony-lock' => symfonyLock(...),
    'php-sessions' => fn () => plainSessions(...),
    'php-locked-sessions' => fn () => fn ($name) => lockedSessions(redisSessions(true), $name),
    'php-memcached-sessions' => fn () => fn ($name) => lockedSessions(memcachedSessions(), $name),
];
$checks = [];
echo implode(' ', array_keys($layers)), "\n";
while ($line = fgets(STDIN)) {
    [$layer, $name] = explode(' ', trim($line));
    try {
        ($checks[$layer] ??= $layers[$layer]())($name);
        echo "ok\n";
    } catch (Throwable $error) {
        echo 'error ', preg_replace('/\s+/', ' ', (string) $error), "\n";
    }
}
