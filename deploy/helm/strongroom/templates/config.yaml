apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-config
data:
  node.hcl: |
    {{- include "strongroom.node.hcl" . | trim | nindent 4 }}
  gateway.hcl: |
    {{- include "strongroom.gateway.hcl" . | trim | nindent 4 }}
