<?php

// PHP's own sessions, stored by the redis or the memcached extension. Each request is a process that runs visit.php.

declare(strict_types=1);

function redisSessions(bool $locking): array
{
    return [
        'session.save_handler=redis',
        'session.save_path="tcp://127.0.0.1:' . port() . '"',
        'redis.session.locking_enabled=' . (int) $locking,
        'redis.session.lock_retries=-1',
        'redis.session.lock_expire=60',
    ];
}

/** These are locked by default. */
function memcachedSessions(): array
{
    return ['session.save_handler=memcached', 'session.save_path="127.0.0.1:' . getenv('MEMCACHED_PORT') . '"'];
}

/** @return resource */
function beginVisit(string $name, array $settings)
{
    $flags = implode(' ', array_map(fn ($setting) => '-d ' . escapeshellarg($setting), $settings));
    $id = md5($name);
    return popen(escapeshellarg(PHP_BINARY) . " $flags " . escapeshellarg(__DIR__ . '/visit.php') . " $id 2>&1", 'r');
}

function plainSessions(string $name): void
{
    $pages = array_map(fn () => stream_get_contents(beginVisit($name, redisSessions(false))), range(1, 3));
    expect('three requests in turn', $pages, ['1', '2', '3']);
}

function lockedSessions(array $settings, string $name): void
{
    $pages = array_map(stream_get_contents(...), array_map(fn () => beginVisit($name, $settings), range(1, 3)));
    sort($pages);
    expect('three requests at once', $pages, ['1', '2', '3']);
}
