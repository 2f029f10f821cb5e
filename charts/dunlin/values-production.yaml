# With these, no one pod's or machine's failure stops serving or failover. Give them at the first installation.
operator:
  replicas: 2
etcd:
  replicas: 3
  resources:
    requests: {cpu: 200m, memory: 512Mi}
networkPolicy:
  enabled: true
