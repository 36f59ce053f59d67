# TLS, snapshots, limits, and only the shop's pods as clients. docs/security.md shows how to make the Secret.
apiVersion: ringcache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: catalog
spec:
  maxMemory: 1Gi
  tls:
    secretName: catalog-tls
  persistence:
    size: 2Gi
    maxAge: 1h
  limits:
    commandsPerSecond: 50000
  networkPolicy:
    clients:
      - podSelector:
          matchLabels: {app: shop}
    scrapers:
      - namespaceSelector:
          matchLabels: {kubernetes.io/metadata.name: monitoring}
