# For a job queue. No key is ever evicted, and a job that was acknowledged outlives the loss of any one pod.
apiVersion: ringcache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: queues
spec:
  shards: 1
  replicasPerShard: 2
  writeConcern: Quorum
  evictOnly: Nothing
