# Made by scripts/render-base from deploy/helm/ballast/templates/network-policy.yaml.
---
# Nothing reaches Ballast's pods but what the policies below allow.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ballast
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: network
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ballast
  policyTypes: [Ingress]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ballast-controller
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: controller
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: controller
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7400}]
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ballast
              app.kubernetes.io/component: controller
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ballast
              app.kubernetes.io/component: agent
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ballast
              app.kubernetes.io/component: csi
    # The API and the dashboard, for namespaces with this label.
    - ports: [{port: 7400}, {port: 7403}]
      from:
        - namespaceSelector:
            matchLabels:
              ballast.io/client: "true"
    # Metrics, for whoever has a viewer's certificate.
    - ports: [{port: 7402}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ballast-agent
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: agent
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: agent
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7401}]
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ballast
              app.kubernetes.io/component: agent
    - ports: [{port: 7402}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ballast-etcd
  namespace: ballast-system
  labels:
    app.kubernetes.io/name: ballast
    app.kubernetes.io/component: etcd
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ballast
      app.kubernetes.io/component: etcd
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 2379}]
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ballast
              app.kubernetes.io/component: controller
    - ports: [{port: 2380}]
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ballast
              app.kubernetes.io/component: etcd
