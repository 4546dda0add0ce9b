# Uses an etcd of your own. Put its URLs below, and its client certificate in the Secret my-etcd.
# That etcd must run with --client-cert-auth and a CA of its own.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
patches:
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: ballast-controller, namespace: ballast-system}
      spec:
        template:
          spec:
            containers:
              - name: controller
                env:
                  - {name: BALLAST_ETCD, value: "https://etcd.example:2379"}
            volumes:
              - name: etcd-tls
                secret: {secretName: my-etcd}
  - target: {labelSelector: app.kubernetes.io/component=etcd}
    patch: |
      $patch: delete
      apiVersion: v1
      kind: Any
      metadata: {name: any}
