apiVersion: dunlin.dev/v1alpha1
kind: TenantCell
metadata: {name: acme-copy}
spec:
  clusterRef: {name: main}
  reclaimPolicy: Delete
  # For a restore, add a time, as in `at: "2026-02-03T04:05:06Z"`.
  from: {cell: acme}
