# Made by scripts/render-base from deploy/helm/ballast/templates/storage.yaml.
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: "ballast"
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: csi
provisioner: csi.ballast.io
reclaimPolicy: Delete
allowVolumeExpansion: true
# The volume is then made on its pod's node, if that has room.
volumeBindingMode: WaitForFirstConsumer
parameters:
  csi.storage.k8s.io/fstype: "ext4"
---
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.ballast.io
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: csi
spec:
  # Attaching is what keeps a volume to one node at a time.
  attachRequired: true
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
