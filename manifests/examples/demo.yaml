# Three shards, each a primary and one replica.
apiVersion: ringcache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  shards: 3
  replicasPerShard: 1
  maxMemory: 256Mi
  eviction: LRU
