# The image that `make image` builds, where your nodes can pull it.
image:
  repository: ballast
  # Empty takes the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Pods' first addresses are IPv6.
ipv6: false
# Variables for the controllers and agents, such as OTEL_EXPORTER_OTLP_ENDPOINT.
env: []

controller:
  replicas: 3
  # Further flags, such as --page-size=16MiB.
  extraArgs: []
  # Further host names for its certificate, for clients outside the cluster.
  hosts: []
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 2Gi}

agent:
  # Further flags, such as --drive=name=a,path=/dev/sdb, or --cache-size=4GiB and
  # --cache-policy=lru. Add a cache's size to the request for memory.
  extraArgs: []
  # The directory on each node that holds the page maps. Volumes cannot be read without them.
  dataDir: /var/lib/ballast
  # How long I/O waits for another node before it fails. It must cover a restart of that agent.
  unreachableTimeout: 10m
  # Take each node's zone from its label topology.kubernetes.io/zone, on Kubernetes 1.35 or later.
  # A volume then has one replica at most in a zone, so leave this off if the nodes share one zone.
  zones: false
  # There is no memory limit: page maps grow with the data, and killing an agent stalls its I/O.
  resources:
    requests: {cpu: 250m, memory: 768Mi}

# The nodes that run an agent. Only they can hold drives or mount volumes.
nodes:
  selector:
    kubernetes.io/os: linux
  tolerations:
    - operator: Exists
  kubeletDir: /var/lib/kubelet

etcd:
  # The URLs of an etcd of your own. With any, none is installed.
  endpoints: []
  # For those, a Secret with the tls.crt, tls.key and ca.crt to reach it with. The controllers
  # refuse an etcd that asks for no client certificate.
  clientSecret: ""
  image: registry.k8s.io/etcd:3.7.0-0
  # Empty takes the default class. It must not be one of Ballast's.
  storageClass: ""
  size: 8Gi
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 2Gi}

csi:
  images:
    provisioner: registry.k8s.io/sig-storage/csi-provisioner:v6.3.0
    attacher: registry.k8s.io/sig-storage/csi-attacher:v4.12.0
    resizer: registry.k8s.io/sig-storage/csi-resizer:v2.2.0
    registrar: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.17.0
    liveness: registry.k8s.io/sig-storage/livenessprobe:v2.19.0

# For the small containers: the issuer, enrolment, the CSI controller and the sidecars.
smallResources:
  requests: {cpu: 10m, memory: 32Mi}
  limits: {memory: 512Mi}

storageClass:
  create: true
  name: ballast
  reclaimPolicy: Delete
  parameters:
    csi.storage.k8s.io/fstype: ext4

networkPolicy: true
