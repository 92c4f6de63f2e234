{{- range list "node" "gateway" }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $.Release.Name }}-{{ . }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "strongroom.labels" (list $ .) | nindent 6 }}
{{- end }}
