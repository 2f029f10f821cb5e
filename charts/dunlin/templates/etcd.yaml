{{- if not .Values.etcd.endpoints }}
{{- $etcd := list . "etcd" }}
{{- $name := printf "%s-etcd" (include "dunlin.name" .) }}
{{- $scheme := include "dunlin.etcdScheme" . }}
{{- $members := list }}
{{- range until (int .Values.etcd.replicas) }}
{{- $members = append $members (printf "%s-%d=%s://%s:2380" $name . $scheme (include "dunlin.etcdHost" (list $ .))) }}
{{- end }}
apiVersion: v1
kind: Service
metadata:
  {{- include "dunlin.metadata" $etcd | nindent 2 }}
spec:
  selector:
    {{- include "dunlin.selector" $etcd | nindent 4 }}
  ports:
    - {name: client, port: 2379}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "dunlin.metadata" (list . "etcd-peers") | nindent 2 }}
spec:
  clusterIP: None
  # Members have to find each other before any can be ready.
  publishNotReadyAddresses: true
  selector:
    {{- include "dunlin.selector" $etcd | nindent 4 }}
  ports:
    - {name: peer, port: 2380}
---
{{ include "dunlin.budget" $etcd }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "dunlin.metadata" $etcd | nindent 2 }}
spec:
  replicas: {{ .Values.etcd.replicas }}
  serviceName: {{ $name }}-peers
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "dunlin.selector" $etcd | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "dunlin.selector" $etcd | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- include "dunlin.podSettings" . | nindent 6 }}
      {{- include "dunlin.spread" $etcd | nindent 6 }}
      containers:
        - name: etcd
          image: {{ .Values.etcd.image }}
          command:
            - /usr/local/bin/etcd
            - --name=$(POD_NAME)
            - --data-dir=/data/etcd
            - --listen-client-urls={{ $scheme }}://0.0.0.0:2379
            - --listen-peer-urls={{ $scheme }}://0.0.0.0:2380
            - --advertise-client-urls={{ $scheme }}://$(POD_NAME).{{ $name }}-peers.{{ .Release.Namespace }}.svc:2379
            - --initial-advertise-peer-urls={{ $scheme }}://$(POD_NAME).{{ $name }}-peers.{{ .Release.Namespace }}.svc:2380
            - --initial-cluster={{ join "," $members }}
            - --listen-metrics-urls=http://0.0.0.0:2381
            {{- if .Values.etcd.tls }}
            {{- range list "" "peer-" }}
            - --{{ . }}cert-file=/tls/tls.crt
            - --{{ . }}key-file=/tls/tls.key
            - --{{ . }}trusted-ca-file=/tls/ca.crt
            - --{{ . }}client-cert-auth
            {{- end }}
            {{- end }}
            - --auto-compaction-retention=10m
            - --log-level=warn
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          ports:
            - {name: client, containerPort: 2379}
            - {name: peer, containerPort: 2380}
            - {name: health, containerPort: 2381}
          readinessProbe: {httpGet: {path: /readyz, port: health}, periodSeconds: 2, timeoutSeconds: 5, failureThreshold: 5}
          resources:
            {{- toYaml .Values.etcd.resources | nindent 12 }}
          securityContext:
            {{- include "dunlin.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
      {{- if .Values.etcd.tls }}
            - {name: tls, mountPath: /tls}
      volumes:
        # The operator makes this Secret, and renews it.
        - {name: tls, secret: {secretName: {{ $name }}-access-server, defaultMode: 288}}
      {{- end }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ .Values.etcd.storage }}}}
        {{- with .Values.etcd.storageClassName }}
        storageClassName: {{ . }}
        {{- end }}
{{- end }}
