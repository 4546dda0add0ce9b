# Gives every node a slow and a fast drive, emulated on sparse files. No real drive is touched.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
patches:
  - target: {kind: DaemonSet, name: ballast-agent}
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/args/-
        value: --drive=name=hdd,path=/var/lib/ballast/drives/hdd.img,size=8GiB,emulate=hdd
      - op: add
        path: /spec/template/spec/containers/0/args/-
        value: --drive=name=ssd,path=/var/lib/ballast/drives/ssd.img,size=1GiB,emulate=ssd
