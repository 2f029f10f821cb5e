apiVersion: v1
kind: ConfigMap
metadata: {name: schema}
data:
  schema.sql: |
    CREATE TABLE IF NOT EXISTS plans (id SERIAL PRIMARY KEY, name TEXT NOT NULL);
    INSERT INTO plans (name) VALUES ('free'), ('team');
---
apiVersion: dunlin.dev/v1alpha1
kind: TenantCell
metadata: {name: umbrella}
spec:
  clusterRef: {name: main}
  init: {configMap: schema}
  concurrency: Optimistic
