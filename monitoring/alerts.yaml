# Prometheus rules for every cache that is scraped with the labels namespace, cache and pod. The operator narrows each
# selector to one cache for that cache's PrometheusRule.
groups:
  - name: ringcache
    rules:
      - alert: CacheShardWithoutPrimary
        expr: max by (namespace, cache) (cache_operator_shards_without_primary{cache!=""}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Shards of {{ $labels.namespace }}/{{ $labels.cache }} without a primary: {{ $value }}"
          runbook: docs/operations.md#cacheshardwithoutprimary

      - alert: CacheUnmanaged
        expr: >-
          count by (namespace, cache) (up{cache!=""})
          unless on (namespace, cache) cache_operator_nodes{cache!=""}
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No operator is looking after {{ $labels.namespace }}/{{ $labels.cache }}, so it cannot fail over"
          runbook: docs/operations.md#cacheunmanaged

      - alert: CacheRingUnwritable
        expr: max by (namespace, cache) (cache_operator_ring_unwritable{cache!=""}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The ring of {{ $labels.namespace }}/{{ $labels.cache }} cannot be written, so it cannot fail over"
          runbook: docs/operations.md#cacheringunwritable

      - alert: CacheNodeDown
        expr: >-
          max by (namespace, cache) (cache_operator_nodes{cache!=""} - cache_operator_healthy_nodes{cache!=""}) > 0
          or count by (namespace, cache) (up{cache!=""} == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Nodes of {{ $labels.namespace }}/{{ $labels.cache }} that do not answer: {{ $value }}"
          runbook: docs/operations.md#cachenodedown

      - alert: CacheShardWithoutReplica
        expr: >-
          max by (namespace, cache, shard) (
            cache_shard_info{cache!=""}
            and on (namespace, cache, pod) (
              cache_primary{cache!=""} == 1
              and cache_replicas_in_sync{cache!=""} == 0
              and cache_replicas_wanted{cache!=""} > 0
            )
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.cache }} has no replica in sync"
          runbook: docs/operations.md#cacheshardwithoutreplica

      - alert: CacheReplicationLagHigh
        expr: max by (namespace, cache, pod) (cache_replication_lag_seconds{cache!=""}) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A replica of {{ $labels.namespace }}/{{ $labels.pod }} is {{ $value | humanizeDuration }} behind"
          runbook: docs/operations.md#cachereplicationlaghigh

      - alert: CacheRebalanceStuck
        expr: >-
          max by (namespace, cache) (cache_operator_slots_to_move{cache!=""}) > 0
          unless on (namespace, cache) changes(cache_operator_slots_to_move{cache!=""}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} slots of {{ $labels.namespace }}/{{ $labels.cache }} are not moving"
          runbook: docs/operations.md#cacherebalancestuck

      # Below one read a second the ratio says nothing.
      - alert: CacheHitRateLow
        expr: >-
          sum by (namespace, cache) (rate(cache_hits_total{cache!=""}[5m]))
          / (sum by (namespace, cache) (
            rate(cache_hits_total{cache!=""}[5m]) + rate(cache_misses_total{cache!=""}[5m])
          ) > 1) < 0.7
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The hit rate of {{ $labels.namespace }}/{{ $labels.cache }} is {{ $value | humanizePercentage }}"
          runbook: docs/operations.md#cachehitratelow

      # The two commands that are left out wait because the client asks them to.
      - alert: CacheLatencyHigh
        expr: >-
          histogram_quantile(0.99, sum by (namespace, cache, le) (
            rate(cache_operation_duration_seconds_bucket{cache!="",operation!~"wait|lease.get"}[5m])
          )) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The p99 of {{ $labels.namespace }}/{{ $labels.cache }} is {{ $value | humanizeDuration }}"
          runbook: docs/operations.md#cachelatencyhigh

      # Below a hundred a second, the extra work is too little to matter.
      - alert: CacheCrossShardWorkHigh
        expr: >-
          (sum by (namespace, cache) (rate(cache_cross_shard_operations_total{cache!=""}[5m])) > 100)
          / sum by (namespace, cache) (rate(cache_commands_total{cache!=""}[5m])) > 0.2
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the commands of {{ $labels.namespace }}/{{ $labels.cache }} span shards"
          runbook: docs/operations.md#cachecrossshardworkhigh

      # A full cache is normal. This is one that evicts as many keys as it holds within ten minutes.
      - alert: CacheMemoryHigh
        expr: >-
          max by (namespace, cache, pod) (
            cache_size_bytes{cache!=""} / cache_max_bytes{cache!=""} > 0.95
            and rate(cache_evictions_total{cache!=""}[5m]) * 600 > cache_entries{cache!=""}
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is full, and evicts all that it holds within ten minutes"
          runbook: docs/operations.md#cachememoryhigh

      # Below ten reads a second, the misses cost too little to matter.
      - alert: CacheTooSmall
        expr: >-
          sum by (namespace, cache) (rate(cache_capacity_misses_total{cache!=""}[15m]))
          / (sum by (namespace, cache) (rate(cache_hits_total{cache!=""}[15m]) + rate(cache_misses_total{cache!=""}[15m])) > 10)
          > 0.05
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "With twice the memory, {{ $value | humanizePercentage }} more of the reads of {{ $labels.namespace }}/{{ $labels.cache }} would be hits"
          runbook: docs/operations.md#cachetoosmall

      - alert: CacheSnapshotsFailing
        expr: >-
          max by (namespace, cache, pod) (
            increase(cache_snapshot_failures_total{cache!=""}[1h]) > 0
            unless changes(cache_snapshot_timestamp_seconds{cache!=""}[1h]) > 0
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Every snapshot of {{ $labels.namespace }}/{{ $labels.pod }} in the last hour has failed"
          runbook: docs/operations.md#cachesnapshotsfailing

      - alert: CacheFollowerBehind
        expr: >-
          max by (namespace, cache) (
            cache_operator_follow_behind{cache!=""} > 0 or cache_operator_follow_lag_seconds{cache!=""} > 30
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} does not keep up with the cache that it follows"
          runbook: docs/operations.md#cachefollowerbehind
