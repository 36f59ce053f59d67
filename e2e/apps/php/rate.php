<?php

// Laravel's jobs a second behind a backlog, for the benchmarks. See ../README.md.

declare(strict_types=1);

require 'Illuminate/Container/autoload.php';
require 'Illuminate/Queue/autoload.php';
require 'Illuminate/Redis/autoload.php';
require __DIR__ . '/checks.php';
require __DIR__ . '/queue.php';

[$queue, $text] = [redisQueue(), str_repeat('x', 900)];
for ($added = 0; $added < (int) $argv[2]; $added++) {
    $queue->push('note', $text);
}
while ($seconds = fgets(STDIN)) {
    $started = microtime(true);
    for ($jobs = 0; microtime(true) < $started + (float) $seconds; $jobs++) {
        $queue->push('note', $text);
        $queue->pop()->delete();
    }
    echo $jobs / (microtime(true) - $started), "\n";
}
