{{- if dig "enabled" false (.Values.networkPolicy | default dict) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "ringcache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  podSelector:
    matchLabels:
      {{- include "ringcache.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 8080}, {port: 15008}, {port: 4143}]
  egress:
    # The API server and DNS.
    - ports:
        {{- range .Values.networkPolicy.apiServerPorts | default (list 443 6443) }}
        - port: {{ int . }}
        {{- end }}
    - ports: [{port: 53}, {port: 53, protocol: UDP}, {port: 5353}, {port: 5353, protocol: UDP}]
    # The caches' peer port, and the ports by which a mesh delivers to it.
    - ports: [{port: 7379}, {port: 15008}, {port: 4143}]
      to:
        - namespaceSelector: {}
          podSelector:
            matchExpressions: [{key: ringcache.dev/cluster, operator: Exists}]
    # The status of the caches' followers.
    - ports: [{port: 9090}, {port: 15008}, {port: 4143}]
      to:
        - namespaceSelector: {}
          podSelector:
            matchExpressions: [{key: ringcache.dev/follower, operator: Exists}]
{{- end }}
