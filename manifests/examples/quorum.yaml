# For sessions and counters: no acknowledged write is lost while two of a shard's three pods keep their data.
apiVersion: ringcache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: sessions
spec:
  shards: 2
  replicasPerShard: 2
  writeConcern: Quorum
  maxMemory: 1Gi
  defaultTTL: 24h
  resources:
    limits:
      cpu: 2
