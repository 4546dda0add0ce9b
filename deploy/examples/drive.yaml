apiVersion: ballast.io/v1alpha1
kind: BallastDrive
metadata:
  name: node-1-hdd
spec:
  node: node-1
  path: /dev/disk/by-id/REPLACE-WITH-THE-DRIVES-ID
  tier: hdd
  format: IfBlank
