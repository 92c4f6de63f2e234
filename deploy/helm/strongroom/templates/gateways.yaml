{{- $labels := include "strongroom.labels" (list . "gateway") | fromYaml | toJson -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
  labels: {{ $labels }}
  annotations: {{ toJson .Values.gateway.serviceAnnotations }}
spec:
  type: {{ .Values.gateway.serviceType }}
  selector: {{ $labels }}
  ports:
    - {name: api, port: 8200}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}-gateway
  labels: {{ $labels }}
spec:
  replicas: {{ .Values.gateway.replicas }}
  selector:
    matchLabels: {{ $labels }}
  template:
    metadata:
      labels: {{ $labels }}
      annotations:
        checksum/config: {{ include "strongroom.gateway.hcl" . | sha256sum | quote }}
    spec:
      {{- include "strongroom.pod" (list . "gateway") | nindent 6 }}
      terminationGracePeriodSeconds: 105
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ $labels }}
      containers:
        - {{- include "strongroom.container" (list . "gateway") | nindent 10 }}
          command: [strongroom-gateway, -config=/etc/strongroom/gateway.hcl]
          ports:
            - {name: api, containerPort: 8200}
            - {name: metrics, containerPort: 9102}
          # Not sys/health: a sealed cluster is unsealed through its gateways.
          readinessProbe:
            httpGet: {port: metrics, path: /metrics}
            periodSeconds: 5
          # Keeps listening until the Service has stopped sending connections.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          volumeMounts:
            - {name: config, mountPath: /etc/strongroom, readOnly: true}
