{{- if .Values.crd.install }}
{{- $crd := .Files.Get "files/cacheclusters.yaml" | fromYaml }}
{{- /* Deleting the CRD would delete every cache. */}}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ toYaml $crd }}
{{- end }}
