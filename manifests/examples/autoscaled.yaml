# Adds and removes shards with the primaries' CPU use. It needs the metrics server.
# `shards` is left out, so that applying this again does not undo the autoscaler's choice.
apiVersion: ringcache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: pages
spec:
  rebalance:
    maxBandwidth: 50Mi
  resources:
    requests:
      cpu: 500m
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: pages
spec:
  scaleTargetRef:
    apiVersion: ringcache.dev/v1alpha1
    kind: CacheCluster
    name: pages
  minReplicas: 2
  maxReplicas: 12
  metrics:
    # Not memory: a cache that is full is working as it should.
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: 70
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 900
