apiVersion: v1
kind: Namespace
metadata:
  name: ballast-system
  labels:
    # Agents open block devices, and the node service mounts them.
    pod-security.kubernetes.io/enforce: privileged
