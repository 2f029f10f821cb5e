{{- define "dunlin.prometheusConfig" -}}
global:
  scrape_interval: {{ .Values.prometheus.scrapeInterval }}
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: dunlin
    kubernetes_sd_configs:
      - role: pod
        selectors:
          - {role: pod, label: app.kubernetes.io/name=dunlin}
    relabel_configs:
      - {source_labels: [__meta_kubernetes_pod_container_port_name], regex: metrics, action: keep}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
{{- end }}
{{- if not .Values.prometheus.url }}
{{- $prometheus := list . "prometheus" }}
{{- $name := printf "%s-prometheus" (include "dunlin.name" .) }}
{{ include "dunlin.access" (list . "- {apiGroups: [''], resources: [pods], verbs: [list, watch]}" "prometheus") }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dunlin.metadata" $prometheus | nindent 2 }}
data:
  prometheus.yml: |
    {{- include "dunlin.prometheusConfig" . | nindent 4 }}
  alerts.yaml: |
    {{- .Files.Get "monitoring/alerts.yaml" | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "dunlin.metadata" $prometheus | nindent 2 }}
spec:
  selector:
    {{- include "dunlin.selector" $prometheus | nindent 4 }}
  ports:
    - {name: web, port: 9090}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dunlin.metadata" $prometheus | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "dunlin.selector" $prometheus | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "dunlin.selector" $prometheus | nindent 8 }}
      annotations:
        checksum/config: {{ print (include "dunlin.prometheusConfig" .) (.Files.Get "monitoring/alerts.yaml") | sha256sum }}
    spec:
      serviceAccountName: {{ $name }}
      {{- include "dunlin.podSettings" . | nindent 6 }}
      containers:
        - name: prometheus
          image: {{ .Values.prometheus.image }}
          command:
            - /bin/prometheus
            - --config.file=/config/prometheus.yml
            - --storage.tsdb.path=/data
            - --storage.tsdb.retention.time={{ .Values.prometheus.retention }}
          ports:
            - {name: web, containerPort: 9090}
          readinessProbe: {httpGet: {path: /-/ready, port: web}, periodSeconds: 2, timeoutSeconds: 5}
          resources:
            {{- toYaml .Values.prometheus.resources | nindent 12 }}
          securityContext:
            {{- include "dunlin.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: data, mountPath: /data}
      volumes:
        - {name: config, configMap: {name: {{ $name }}}}
        # The operator needs only the last few minutes.
        - {name: data, emptyDir: {}}
{{- end }}
