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
# Manage CacheClusters in these namespaces only, with a Role in each. They must exist.
watchNamespaces: []

rbac:
  # ClusterRoles that add CacheClusters to the built-in roles view, edit and admin. A release that is confined to
  # namespaces makes them only if it also installs the CRD.
  aggregate: true

crd:
  # The CRD is a template, so that `helm upgrade` updates it. `helm uninstall` leaves it, and running caches, in place.
  install: true
  # With the CRD, a ValidatingAdmissionPolicy for the one rule that a CRD cannot hold: a CPU request within its limit.
  admissionPolicy: true

monitoring:
  # A PodMonitor for the operator, made only where that kind exists. The caches' alerts need its metrics.
  enabled: true
  # For a Prometheus that selects PodMonitors and PrometheusRules by label.
  labels: {}
  # Whether Prometheus confines each rule to its own namespace, as OpenShift's does. The alerts that need the operator's
  # metrics are then installed here, and not with each cache. null means true on OpenShift.
  confinedRules: null

networkPolicy:
  # For a namespace that denies traffic by default: lets the operator reach the API server, DNS and the caches, and
  # lets anyone reach its port 8080. It denies the operator's pods all else.
  enabled: false
  # Where the API server listens, as `kubectl get endpointslice kubernetes -n default` shows it.
  apiServerPorts: [443, 6443]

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

# For the operator's pods, as for having a service mesh take them in.
podLabels: {}
podAnnotations: {}

nodeSelector: {}
tolerations: []
priorityClassName: ""
