<?php

// Laravel's queue, with `block_for`. The worker is this program again, connected to the other node.

declare(strict_types=1);

use Illuminate\Container\Container;
use Illuminate\Queue\RedisQueue;
use Illuminate\Redis\RedisManager;

function redisQueue(): RedisQueue
{
    // No check flushes this database.
    $connections = ['default' => ['host' => '127.0.0.1', 'port' => port(), 'database' => 9]];
    $queue = new RedisQueue(new RedisManager(new Container(), 'phpredis', $connections), 'default', null, 90, 5);
    $queue->setContainer(new Container());
    return $queue;
}

function workOnQueue(): never
{
    $queue = redisQueue();
    while (true) {
        if ($job = $queue->pop()) {
            $queue->getConnection()->rpush(...$job->payload()['data']);
            $job->delete();
        }
    }
}

function laravelQueue(): Closure
{
    [$program, , $otherPort] = $_SERVER['argv'];
    $worker = proc_open(['setpriv', '--pdeathsig=KILL', PHP_BINARY, $program, $otherPort, 'work'], [], $pipes);
    $queue = redisQueue();
    return function (string $name) use ($queue, $worker): void {
        expect('the worker', proc_get_status($worker)['running'], true);
        foreach (range(0, 9) as $number) {
            $queue->push('note', [$name, $number]);
        }
        $runs = fn () => array_map(intval(...), $queue->getConnection()->lrange($name, 0, -1));
        eventually('the runs', $runs, range(0, 9));
        eventually('the jobs that are left', $queue->size(...), 0);
    };
}
