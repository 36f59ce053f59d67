# Adds shards to the cache `demo` while more memory would turn over 2% of its reads from misses into hits.
# It needs KEDA, and a Prometheus that scrapes the cache. Leave `shards` out of the CacheCluster.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: demo
spec:
  scaleTargetRef:
    apiVersion: ringcache.dev/v1alpha1
    kind: CacheCluster
    name: demo
  minReplicaCount: 3
  maxReplicaCount: 12
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # A new shard needs time to fill before the metric tells of it.
        scaleUp:
          policies: [{type: Pods, value: 1, periodSeconds: 1800}]
        # No misses say that the cache is large enough, and not that it is too large.
        scaleDown:
          selectPolicy: Disabled
  triggers:
    - type: prometheus
      metricType: Value
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090
        threshold: "0.02"
        query: >-
          sum(rate(cache_capacity_misses_total{namespace="default",cache="demo"}[10m]))
          / clamp_min(sum(rate(cache_hits_total{namespace="default",cache="demo"}[10m])
          + rate(cache_misses_total{namespace="default",cache="demo"}[10m])), 10)
