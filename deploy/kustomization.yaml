# Dunlin without Helm: name your image below, and run `kubectl apply --server-side -f crds/` and then
# `kubectl apply -k deploy/`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespace.yaml, dunlin.yaml]
images:
  - {name: dunlin, newName: dunlin}
# The operator gives nodes and gateways the image in this variable.
replacements:
  - source: {kind: Deployment, name: dunlin-operator, fieldPath: spec.template.spec.containers.0.image}
    targets:
      - select: {kind: Deployment, name: dunlin-operator}
        fieldPaths: ["spec.template.spec.containers.0.env.[name=IMAGE].value"]
