apiVersion: dunlin.dev/v1alpha1
kind: CellMigration
metadata:
  name: move-acme
spec:
  cell: acme
  # Without `to`, the cell goes to the node that has the fewest.
  strategy: Auto
