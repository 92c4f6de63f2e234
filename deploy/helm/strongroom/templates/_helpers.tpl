{{/* Those that take a list want the root context and "node" or "gateway". */}}

{{- define "strongroom.labels" -}}
app.kubernetes.io/name: strongroom
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "strongroom.domain" -}}
{{ .Release.Name }}-nodes.{{ .Release.Namespace }}.svc
{{- end }}

{{- define "strongroom.pod" -}}
{{- $root := first . }}
{{- $values := get $root.Values (last .) -}}
automountServiceAccountToken: false
enableServiceLinks: false
imagePullSecrets: {{ toJson $root.Values.image.pullSecrets }}
nodeSelector: {{ toJson $values.nodeSelector }}
tolerations: {{ toJson $values.tolerations }}
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
volumes:
  - name: config
    projected:
      defaultMode: 288 # 0440
      sources:
        - configMap: {name: {{ $root.Release.Name }}-config}
        - secret: {name: {{ required "tlsSecret must name a Secret" $root.Values.tlsSecret | quote }}}
{{- end }}

{{- define "strongroom.container" -}}
{{- $root := first . -}}
name: {{ last . }}
image: "{{ $root.Values.image.repository }}:{{ $root.Values.image.tag | default $root.Chart.AppVersion }}"
resources: {{ toJson (get $root.Values (last .)).resources }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "strongroom.node.hcl" -}}
storage "raft" {
  path = "/var/lib/strongroom/data"
  {{- range until (int .Values.node.replicas) }}
  retry_join {
    leader_api_addr     = "https://{{ $.Release.Name }}-{{ . }}.{{ include "strongroom.domain" $ }}:8200"
    leader_ca_cert_file = "/etc/strongroom/ca.crt"
  }
  {{- end }}
}
listener "tcp" {
  address       = "0.0.0.0:8200"
  tls_cert_file = "/etc/strongroom/tls.crt"
  tls_key_file  = "/etc/strongroom/tls.key"
  {{- with .Values.node.trustedProxies }}
  x_forwarded_for_authorized_addrs   = {{ toJson . }}
  x_forwarded_for_reject_not_present = false
  {{- end }}
  telemetry { unauthenticated_metrics_access = {{ .Values.node.unauthenticatedMetrics }} }
}
disable_mlock = {{ .Values.node.disableMlock }}
{{ .Values.node.extraConfig }}
{{- end }}

{{- define "strongroom.gateway.hcl" -}}
listener "tcp" {
  address       = "0.0.0.0:8200"
  tls_cert_file = "/etc/strongroom/tls.crt"
  tls_key_file  = "/etc/strongroom/tls.key"
}
cluster {
  nodes = [
    {{- range until (int .Values.node.replicas) }}
    "https://{{ $.Release.Name }}-{{ . }}.{{ include "strongroom.domain" $ }}:8200",
    {{- end }}
  ]
  tls_ca_file = "/etc/strongroom/ca.crt"
  # A Service spreads a client's connections over the gateways. Even a lone one overlaps with its successor.
  read_consistency = "strong"
}
telemetry { address = "0.0.0.0:9102" }
{{ .Values.gateway.extraConfig }}
{{- end }}
