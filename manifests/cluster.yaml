apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: main-data
spec:
  # Every node mounts this, so ReadWriteOnce keeps them all on one machine. For more machines, use a
  # ReadWriteMany class, or a bucket as in examples/s3-cluster.yaml.
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
apiVersion: dunlin.dev/v1alpha1
kind: Cluster
metadata:
  name: main
spec:
  nodes: 2
  gateways: 2
  storage: {volumeClaim: main-data}
  # Small and quick to react, so that a laptop's worth of load moves a tenant.
  resources:
    requests: {cpu: 200m, memory: 256Mi}
    limits: {memory: 1Gi}
  balancing: {after: 10s}
