# promtool test rules monitoring/alerts.test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a failover that ends is no alert
    interval: 1m
    input_series:
      - {series: 'cache_operator_shards_without_primary{namespace="shop",cache="demo"}', values: 0 1 0 0 2 2 2}
    alert_rule_test:
      - {alertname: CacheShardWithoutPrimary, eval_time: 1m, exp_alerts: []}
      - {alertname: CacheShardWithoutPrimary, eval_time: 2m, exp_alerts: []}
      - {alertname: CacheShardWithoutPrimary, eval_time: 4m, exp_alerts: []}
      - alertname: CacheShardWithoutPrimary
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, cache: demo}
            exp_annotations:
              summary: "Shards of shop/demo without a primary: 2"
              runbook: docs/operations.md#cacheshardwithoutprimary

  - name: the operator stops reporting on a cache that is up
    interval: 1m
    input_series:
      - {series: 'up{namespace="shop",cache="demo",pod="a"}', values: 1x30}
      - {series: 'cache_operator_nodes{namespace="shop",cache="demo",pod="operator"}', values: 2x9 stale}
    alert_rule_test:
      - {alertname: CacheUnmanaged, eval_time: 9m, exp_alerts: []}
      - {alertname: CacheUnmanaged, eval_time: 14m, exp_alerts: []}
      - alertname: CacheUnmanaged
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, cache: demo}
            exp_annotations:
              summary: "No operator is looking after shop/demo, so it cannot fail over"
              runbook: docs/operations.md#cacheunmanaged

  - name: the ring's writes are refused, briefly and then for long
    interval: 1m
    input_series:
      - {series: 'cache_operator_ring_unwritable{namespace="shop",cache="demo"}', values: 0 1 0 1 1 1}
    alert_rule_test:
      - {alertname: CacheRingUnwritable, eval_time: 2m, exp_alerts: []}
      - alertname: CacheRingUnwritable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, cache: demo}
            exp_annotations:
              summary: "The ring of shop/demo cannot be written, so it cannot fail over"
              runbook: docs/operations.md#cacheringunwritable

  - name: a pod that was never scheduled has no series of its own
    interval: 1m
    input_series:
      - {series: 'up{namespace="shop",cache="demo",pod="a"}', values: 1x30}
      - {series: 'cache_operator_nodes{namespace="shop",cache="demo"}', values: 2x30}
      - {series: 'cache_operator_healthy_nodes{namespace="shop",cache="demo"}', values: 2 1 1 2 2 1x20}
    alert_rule_test:
      - {alertname: CacheNodeDown, eval_time: 3m, exp_alerts: []}
      - {alertname: CacheNodeDown, eval_time: 9m, exp_alerts: []}
      - alertname: CacheNodeDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo}
            exp_annotations:
              summary: "Nodes of shop/demo that do not answer: 1"
              runbook: docs/operations.md#cachenodedown

  - name: a node is down and so is the operator
    interval: 1m
    input_series:
      - {series: 'up{namespace="shop",cache="demo",pod="a"}', values: 1x30}
      - {series: 'up{namespace="shop",cache="demo",pod="b"}', values: 1 0x30}
    alert_rule_test:
      - {alertname: CacheNodeDown, eval_time: 5m, exp_alerts: []}
      - alertname: CacheNodeDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo}
            exp_annotations:
              summary: "Nodes of shop/demo that do not answer: 1"
              runbook: docs/operations.md#cachenodedown

  - name: only a primary that should have replicas counts
    interval: 1m
    input_series:
      - {series: 'cache_shard_info{namespace="shop",cache="demo",pod="a",shard="0"}', values: 1x30}
      - {series: 'cache_primary{namespace="shop",cache="demo",pod="a"}', values: 1x30}
      - {series: 'cache_replicas_in_sync{namespace="shop",cache="demo",pod="a"}', values: 1 0x30}
      - {series: 'cache_replicas_wanted{namespace="shop",cache="demo",pod="a"}', values: 1x30}
      - {series: 'cache_shard_info{namespace="shop",cache="demo",pod="b",shard="1"}', values: 1x30}
      - {series: 'cache_primary{namespace="shop",cache="demo",pod="b"}', values: 0x30}
      - {series: 'cache_replicas_in_sync{namespace="shop",cache="demo",pod="b"}', values: 0x30}
      - {series: 'cache_replicas_wanted{namespace="shop",cache="demo",pod="b"}', values: 1x30}
      - {series: 'cache_shard_info{namespace="shop",cache="single",pod="c",shard="0"}', values: 1x30}
      - {series: 'cache_primary{namespace="shop",cache="single",pod="c"}', values: 1x30}
      - {series: 'cache_replicas_in_sync{namespace="shop",cache="single",pod="c"}', values: 0x30}
      - {series: 'cache_replicas_wanted{namespace="shop",cache="single",pod="c"}', values: 0x30}
    alert_rule_test:
      - {alertname: CacheShardWithoutReplica, eval_time: 5m, exp_alerts: []}
      - alertname: CacheShardWithoutReplica
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo, shard: "0"}
            exp_annotations:
              summary: "Shard 0 of shop/demo has no replica in sync"
              runbook: docs/operations.md#cacheshardwithoutreplica

  - name: lag that lasts
    interval: 1m
    input_series:
      - {series: 'cache_replication_lag_seconds{namespace="shop",cache="demo",pod="a"}', values: 0 9 0 3x30}
      - {series: 'cache_replication_lag_seconds{namespace="shop",cache="demo",pod="b"}', values: 0.2x30}
    alert_rule_test:
      - {alertname: CacheReplicationLagHigh, eval_time: 2m, exp_alerts: []}
      - {alertname: CacheReplicationLagHigh, eval_time: 7m, exp_alerts: []}
      - alertname: CacheReplicationLagHigh
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo, pod: a}
            exp_annotations:
              summary: "A replica of shop/a is 3s behind"
              runbook: docs/operations.md#cachereplicationlaghigh

  - name: a slow rebalance is not a stuck one
    interval: 1m
    input_series:
      - {series: 'cache_operator_slots_to_move{namespace="shop",cache="demo"}', values: 4000-100x19 2000x30}
      - {series: 'cache_operator_slots_to_move{namespace="shop",cache="idle"}', values: 0x50}
    alert_rule_test:
      - {alertname: CacheRebalanceStuck, eval_time: 19m, exp_alerts: []}
      - {alertname: CacheRebalanceStuck, eval_time: 30m, exp_alerts: []}
      - alertname: CacheRebalanceStuck
        eval_time: 36m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo}
            exp_annotations:
              summary: "2000 slots of shop/demo are not moving"
              runbook: docs/operations.md#cacherebalancestuck

  - name: a low hit rate, where there is traffic
    interval: 1m
    input_series:
      - {series: 'cache_hits_total{namespace="shop",cache="demo",pod="a"}', values: 0+600x30}
      - {series: 'cache_misses_total{namespace="shop",cache="demo",pod="a"}', values: 0+400x30}
      - {series: 'cache_hits_total{namespace="shop",cache="good",pod="a"}', values: 0+750x30}
      - {series: 'cache_misses_total{namespace="shop",cache="good",pod="a"}', values: 0+250x30}
      - {series: 'cache_hits_total{namespace="shop",cache="idle",pod="a"}', values: 0+0x30}
      - {series: 'cache_misses_total{namespace="shop",cache="idle",pod="a"}', values: 0+5x30}
    alert_rule_test:
      - {alertname: CacheHitRateLow, eval_time: 9m, exp_alerts: []}
      - alertname: CacheHitRateLow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo}
            exp_annotations:
              summary: "The hit rate of shop/demo is 60%"
              runbook: docs/operations.md#cachehitratelow

  - name: slow commands, but not those that are asked to wait
    interval: 1m
    input_series:
      - {series: 'cache_operation_duration_seconds_bucket{namespace="shop",cache="demo",operation="get",le="0.01"}', values: 0+980x30}
      - {series: 'cache_operation_duration_seconds_bucket{namespace="shop",cache="demo",operation="get",le="0.02"}', values: 0+1000x30}
      - {series: 'cache_operation_duration_seconds_bucket{namespace="shop",cache="demo",operation="get",le="+Inf"}', values: 0+1000x30}
      - {series: 'cache_operation_duration_seconds_bucket{namespace="shop",cache="good",operation="get",le="0.01"}', values: 0+995x30}
      - {series: 'cache_operation_duration_seconds_bucket{namespace="shop",cache="good",operation="get",le="0.02"}', values: 0+1000x30}
      - {series: 'cache_operation_duration_seconds_bucket{namespace="shop",cache="good",operation="get",le="+Inf"}', values: 0+1000x30}
      - {series: 'cache_operation_duration_seconds_bucket{namespace="shop",cache="good",operation="lease.get",le="0.01"}', values: 0+0x30}
      - {series: 'cache_operation_duration_seconds_bucket{namespace="shop",cache="good",operation="lease.get",le="0.02"}', values: 0+1000x30}
      - {series: 'cache_operation_duration_seconds_bucket{namespace="shop",cache="good",operation="lease.get",le="+Inf"}', values: 0+1000x30}
    alert_rule_test:
      - {alertname: CacheLatencyHigh, eval_time: 4m, exp_alerts: []}
      - alertname: CacheLatencyHigh
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo}
            exp_annotations:
              summary: "The p99 of shop/demo is 15ms"
              runbook: docs/operations.md#cachelatencyhigh

  - name: a full cache is normal unless it evicts hard
    interval: 1m
    input_series:
      - {series: 'cache_size_bytes{namespace="shop",cache="demo",pod="a"}', values: 99x30}
      - {series: 'cache_max_bytes{namespace="shop",cache="demo",pod="a"}', values: 100x30}
      - {series: 'cache_entries{namespace="shop",cache="demo",pod="a"}', values: 1000x30}
      - {series: 'cache_evictions_total{namespace="shop",cache="demo",pod="a"}', values: 0+200x30}
      - {series: 'cache_size_bytes{namespace="shop",cache="demo",pod="full"}', values: 99x30}
      - {series: 'cache_max_bytes{namespace="shop",cache="demo",pod="full"}', values: 100x30}
      - {series: 'cache_entries{namespace="shop",cache="demo",pod="full"}', values: 1000x30}
      - {series: 'cache_evictions_total{namespace="shop",cache="demo",pod="full"}', values: 0+20x30}
      - {series: 'cache_size_bytes{namespace="shop",cache="demo",pod="limited-by-entries"}', values: 50x30}
      - {series: 'cache_max_bytes{namespace="shop",cache="demo",pod="limited-by-entries"}', values: 100x30}
      - {series: 'cache_entries{namespace="shop",cache="demo",pod="limited-by-entries"}', values: 1000x30}
      - {series: 'cache_evictions_total{namespace="shop",cache="demo",pod="limited-by-entries"}', values: 0+200x30}
    alert_rule_test:
      - {alertname: CacheMemoryHigh, eval_time: 10m, exp_alerts: []}
      - alertname: CacheMemoryHigh
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo, pod: a}
            exp_annotations:
              summary: "shop/a is full, and evicts all that it holds within ten minutes"
              runbook: docs/operations.md#cachememoryhigh

  - name: one failure among good snapshots is no alert
    interval: 1m
    input_series:
      - {series: 'cache_snapshot_failures_total{namespace="shop",cache="demo",pod="a"}', values: 0x9 1+1x80}
      - {series: 'cache_snapshot_timestamp_seconds{namespace="shop",cache="demo",pod="a"}', values: 0+60x9 540x80}
      - {series: 'cache_snapshot_failures_total{namespace="shop",cache="demo",pod="b"}', values: 0x49 1x40}
      - {series: 'cache_snapshot_timestamp_seconds{namespace="shop",cache="demo",pod="b"}', values: 0+60x90}
    alert_rule_test:
      - {alertname: CacheSnapshotsFailing, eval_time: 60m, exp_alerts: []}
      - alertname: CacheSnapshotsFailing
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo, pod: a}
            exp_annotations:
              summary: "Every snapshot of shop/a in the last hour has failed"
              runbook: docs/operations.md#cachesnapshotsfailing

  - name: a follower makes its first copy, keeps up, and then lags
    interval: 1m
    input_series:
      - {series: 'cache_operator_follow_behind{namespace="shop",cache="demo"}', values: 1x5 0x30}
      - {series: 'cache_operator_follow_lag_seconds{namespace="shop",cache="demo"}', values: 0x15 60x20}
    alert_rule_test:
      - {alertname: CacheFollowerBehind, eval_time: 12m, exp_alerts: []}
      - alertname: CacheFollowerBehind
        eval_time: 27m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, cache: demo}
            exp_annotations:
              summary: "shop/demo does not keep up with the cache that it follows"
              runbook: docs/operations.md#cachefollowerbehind

  - name: work across shards is an alert only when it is both frequent and a large share
    interval: 1m
    input_series:
      - {series: 'cache_cross_shard_operations_total{namespace="shop",cache="demo",pod="a"}', values: 0+12000x30}
      - {series: 'cache_commands_total{namespace="shop",cache="demo",pod="b"}', values: 0+24000x30}
      - {series: 'cache_cross_shard_operations_total{namespace="shop",cache="quiet",pod="a"}', values: 0+600x30}
      - {series: 'cache_commands_total{namespace="shop",cache="quiet",pod="a"}', values: 0+600x30}
      - {series: 'cache_cross_shard_operations_total{namespace="shop",cache="busy",pod="a"}', values: 0+12000x30}
      - {series: 'cache_commands_total{namespace="shop",cache="busy",pod="a"}', values: 0+1200000x30}
    alert_rule_test:
      - {alertname: CacheCrossShardWorkHigh, eval_time: 10m, exp_alerts: []}
      - alertname: CacheCrossShardWorkHigh
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: info, namespace: shop, cache: demo}
            exp_annotations:
              summary: "50% of the commands of shop/demo span shards"
              runbook: docs/operations.md#cachecrossshardworkhigh

  - name: a cache is too small only if more memory would serve its misses
    interval: 1m
    input_series:
      - {series: 'cache_hits_total{namespace="shop",cache="demo",pod="a"}', values: 0+4200x60}
      - {series: 'cache_misses_total{namespace="shop",cache="demo",pod="a"}', values: 0+1800x60}
      - {series: 'cache_capacity_misses_total{namespace="shop",cache="demo",pod="a"}', values: 0+600x60}
      - {series: 'cache_hits_total{namespace="shop",cache="cold",pod="a"}', values: 0+4200x60}
      - {series: 'cache_misses_total{namespace="shop",cache="cold",pod="a"}', values: 0+1800x60}
      - {series: 'cache_capacity_misses_total{namespace="shop",cache="cold",pod="a"}', values: 0+60x60}
    alert_rule_test:
      - {alertname: CacheTooSmall, eval_time: 20m, exp_alerts: []}
      - alertname: CacheTooSmall
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: info, namespace: shop, cache: demo}
            exp_annotations:
              summary: "With twice the memory, 10% more of the reads of shop/demo would be hits"
              runbook: docs/operations.md#cachetoosmall
