# One image holds the operator and the cache server. Cache pods run it too, unless their spec names another.
image:
  repository: ringcache
  # Defaults to the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's pods. Cache pods take theirs from spec.podTemplate.
imagePullSecrets: []

# One leads; the others take over within seconds.
replicas: 2

# Manage CacheClusters in the release's own namespace only, with Roles in place of a ClusterRole.
singleNamespace: false

crd:
  # The CRD is a template, so that `helm upgrade` updates it. `helm uninstall` leaves it, and running caches, in place.
  install: true

logLevel: info
# text or json
logFormat: text

resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    memory: 256Mi

nodeSelector: {}
tolerations: []
priorityClassName: ""
