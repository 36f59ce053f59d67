# One image holds the operator and the cache server. Cache pods run it too, unless their spec names another.
image:
  repository: ringcache
  # Defaults to the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's pods, as in [{name: registry}].
imagePullSecrets: []
# For cache pods whose spec.podTemplate names none. They must exist in each cache's namespace.
cacheImagePullSecrets: []

# One leads; the others take over within seconds.
replicas: 2

# Manage CacheClusters in the release's own namespace only, with Roles in place of a ClusterRole.
singleNamespace: false

crd:
  # The CRD is a template, so that `helm upgrade` updates it. `helm uninstall` leaves it, and running caches, in place.
  install: true

monitoring:
  # A PodMonitor for the operator, made only where that kind exists. The caches' alerts need its metrics.
  enabled: true
  # For a Prometheus that selects PodMonitors by label.
  labels: {}

logLevel: info
# text or json
logFormat: text

resources:
  requests:
    # It is nearly idle, but a shard's requests wait for it during a hand-over or a failover.
    cpu: 200m
    memory: 64Mi
  limits:
    memory: 256Mi

nodeSelector: {}
tolerations: []
priorityClassName: ""
