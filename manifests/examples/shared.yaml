# One cache for two teams. Each finds its name, password and URL in a Secret, such as shared-user-shop.
apiVersion: ringcache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: shared
spec:
  users:
    - name: shop
      keys: {readWrite: ["shop:*"], readOnly: ["catalog:*"]}
      channels: {patterns: ["shop:*"]}
      commandsPerSecond: 50000
    - name: catalog
      keys: {readWrite: ["catalog:*"]}
