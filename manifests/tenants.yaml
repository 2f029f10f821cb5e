---
apiVersion: dunlin.dev/v1alpha1
kind: TenantCell
metadata: {name: acme}
spec:
  clusterRef: {name: main}
  reclaimPolicy: Retain
  limits: {storage: 1Gi, connections: 100}
---
apiVersion: dunlin.dev/v1alpha1
kind: TenantCell
metadata: {name: globex}
spec:
  clusterRef: {name: main}
---
apiVersion: dunlin.dev/v1alpha1
kind: TenantCell
metadata: {name: hooli}
spec:
  clusterRef: {name: main}
---
apiVersion: dunlin.dev/v1alpha1
kind: TenantCell
metadata: {name: initech}
spec:
  clusterRef: {name: main}
---
apiVersion: dunlin.dev/v1alpha1
kind: TenantCell
metadata: {name: stark}
spec:
  clusterRef: {name: main}
---
apiVersion: dunlin.dev/v1alpha1
kind: TenantCell
metadata: {name: wayne}
spec:
  clusterRef: {name: main}
