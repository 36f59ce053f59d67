# A memcached for Mimir, Loki, Tempo or Thanos. Their clients have no password setting, so the port asks for none, and
# the NetworkPolicy lets in only their pods. Point them at dns+chunks.<namespace>.svc:11211.
apiVersion: ringcache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: chunks
spec:
  shards: 3
  maxMemory: 1Gi
  memcached:
    enabled: true
    anonymous: true
  networkPolicy:
    clients:
      - podSelector:
          matchLabels:
            app.kubernetes.io/name: mimir
