apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - crds.yaml
  - issuer.yaml
  - etcd.yaml
  - controller.yaml
  - agent.yaml
  - csi-controller.yaml
  - csi-node.yaml
  - storage.yaml
  - network-policy.yaml
  - quota.yaml
