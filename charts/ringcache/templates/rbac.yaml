{{- $namespaces := include "ringcache.namespaces" . -}}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespaces) -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "ringcache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
{{- range $namespace := splitList "," $namespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- include "ringcache.metadata" $ | nindent 2 }}
  {{- with $namespace }}
  namespace: {{ . | quote }}
  {{- end }}
rules:
  # patch removes the switchover annotation once it is fulfilled.
  - apiGroups: [ringcache.dev]
    resources: [cacheclusters]
    verbs: [get, list, watch, patch]
  - apiGroups: [ringcache.dev]
    resources: [cacheclusters/status]
    verbs: [patch]
  - apiGroups: [apps]
    resources: [statefulsets, deployments]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [monitoring.coreos.com]
    resources: [podmonitors, prometheusrules]
    verbs: [get, create, patch, delete]
  # The operator deletes no Service or ConfigMap. OpenShift asks for the right before it lets one be adopted.
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, update, patch, delete]
  # update keeps the pods' copy of a certificate, and patch the labels and owner of the operator's own Secrets.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, update, patch]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, watch, patch, delete]
  # They tell the zone of each pod.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  # They tell why a pod cannot be made.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
  # patch sets the role label. A rolling update evicts a pod, or deletes one that cannot be evicted.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch, delete]
  - apiGroups: [""]
    resources: [pods/resize]
    verbs: [patch]
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- include "ringcache.metadata" $ | nindent 2 }}
  {{- with $namespace }}
  namespace: {{ . | quote }}
  {{- end }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ include "ringcache.name" $ }}
subjects:
  - kind: ServiceAccount
    name: {{ include "ringcache.name" $ }}
    namespace: {{ $.Release.Namespace }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ include "ringcache.name" . }}-election
  namespace: {{ .Release.Namespace }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ include "ringcache.name" . }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ include "ringcache.name" . }}-election
  namespace: {{ .Release.Namespace }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "ringcache.name" . }}-election
subjects:
  - kind: ServiceAccount
    name: {{ include "ringcache.name" . }}
    namespace: {{ .Release.Namespace }}
