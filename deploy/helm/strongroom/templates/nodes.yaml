{{- $labels := include "strongroom.labels" (list . "node") | fromYaml | toJson -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-nodes
  labels: {{ $labels }}
spec:
  clusterIP: None
  # A sealed node is not ready, and must be reached to be unsealed.
  publishNotReadyAddresses: true
  selector: {{ $labels }}
  ports:
    - {name: api, port: 8200}
    - {name: cluster, port: 8201}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ .Release.Name }}
  labels: {{ $labels }}
spec:
  serviceName: {{ .Release.Name }}-nodes
  replicas: {{ .Values.node.replicas }}
  podManagementPolicy: Parallel
  # A node comes back sealed, so the operator chooses when each restarts.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {{ $labels }}
  template:
    metadata:
      labels: {{ $labels }}
    spec:
      {{- include "strongroom.pod" (list . "node") | nindent 6 }}
      terminationGracePeriodSeconds: 45
      {{- if .Values.node.oneToAHost }}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {{ $labels }}
      {{- end }}
      containers:
        - {{- include "strongroom.container" (list . "node") | nindent 10 }}
          command: [strongroom, server, -config=/etc/strongroom/node.hcl]
          env:
            - name: VAULT_RAFT_NODE_ID
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: VAULT_API_ADDR
              value: https://$(VAULT_RAFT_NODE_ID).{{ include "strongroom.domain" . }}:8200
          ports:
            - {name: api, containerPort: 8200}
            - {name: cluster, containerPort: 8201}
          # There is no liveness probe, because a restart would seal the node.
          readinessProbe:
            httpGet: {scheme: HTTPS, port: api, path: "/v1/sys/health?standbyok=true"}
            periodSeconds: 5
          volumeMounts:
            - {name: config, mountPath: /etc/strongroom, readOnly: true}
            - {name: data, mountPath: /var/lib/strongroom}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.node.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.node.storage }}}
