{{- define "ringcache.name" -}}
{{ .Release.Name | trunc 54 | trimSuffix "-" }}-operator
{{- end }}

{{- define "ringcache.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "ringcache.selector" -}}
app.kubernetes.io/name: ringcache
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: operator
{{- end }}

{{- /* Unlike a release's, a Service's name must start with a letter and have no dot. */}}
{{- define "ringcache.serviceName" -}}
{{ regexReplaceAll "^([0-9])" (include "ringcache.name" . | replace "." "-") "r${1}" | trunc 63 }}
{{- end }}

{{- define "ringcache.metadata" -}}
name: {{ include "ringcache.name" . }}
{{ include "ringcache.labels" . }}
{{- end }}

{{- define "ringcache.labels" -}}
labels:
  {{- include "ringcache.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{- /* The namespaces that the operator is confined to, with commas between. Empty for all. */}}
{{- define "ringcache.namespaces" -}}
{{- $own := ternary (list .Release.Namespace) list .Values.singleNamespace }}
{{- concat $own (.Values.watchNamespaces | default list) | uniq | join "," }}
{{- end }}

{{- /* Not empty if this release installs the alerts that need the operator's metrics. */}}
{{- define "ringcache.confinedRules" -}}
{{- $given := dig "confinedRules" nil (.Values.monitoring | default dict) }}
{{- if ternary $given (.Capabilities.APIVersions.Has "security.openshift.io/v1") (kindIs "bool" $given) }}true{{ end }}
{{- end }}
