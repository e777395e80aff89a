# The image of the controller, the agent and the keeper.
image:
  # Required. No image is published: `make install` builds one, pushes it and sets this.
  repository: ""
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# debug, info, warn or error.
logLevel: info

# The kubelet's root folder. k0s has /var/lib/k0s/kubelet, and MicroK8s
# /var/snap/microk8s/common/var/lib/kubelet.
kubeletDir: /var/lib/kubelet

# Grants Sluice's pods the security context constraints that they need on OpenShift.
openShift: false

# How long a replica may be unavailable or faulty before it is replaced. A volume that
# is down to one copy waits for 25s at most, unless the absent node is cordoned.
replaceAfter: 10m

# How long after one check of all a volume's data the next begins. 0s means never.
scrubInterval: 168h

# The part of a filesystem that the node uses which no backend gives out, unless it states
# another. Keep it above the kubelets' eviction thresholds.
keepFreePercent: 17

# A backend for each node, named after it, in /var/lib/sluice/backend.
defaultBackend:
  enabled: true

storageClass:
  # Whether the class `sluice` is the cluster's default.
  default: false

drainGuard:
  # Whether a node's drain waits while it has the last copy of a volume or snapshot, and Sluice makes another.
  enabled: true

# How the controller assumes the role that a bucket's `webIdentity` names. Its token goes nowhere else.
webIdentity:
  # The https URL of the STS, such as https://sts.eu-west-1.amazonaws.com. No role is assumed while it is empty.
  sts: ""
  # The token's audience. It must not be one that the API server takes.
  audience: sts.amazonaws.com
  # How long a role's keys last, from 15m to 12h. They are renewed after a quarter of that.
  sessionDuration: 1h
  # Certificates in PEM to trust for the STS, in place of the public CAs.
  caBundle: ""
  # The URL of an HTTP proxy to the STS.
  proxy: ""

# Where Workflows may run. Only there may the controller create Jobs and delete pods.
workflows:
  # Namespaces that exist.
  namespaces: []
  allNamespaces: false

# How load leaves a crowded backend, and how fast a drain goes.
moves:
  # The weights in a backend's bid, with remaining >= trend >= occupation >= 0.
  bidWeights:
    # The bandwidth that it has left.
    remaining: 1
    # The way that its use is going.
    trend: 0
    # How long the volume is usually held, beside its other volumes.
    occupation: 0
  # A backend with less of its bandwidth left is crowded.
  headroomPercent: 20
  # How many replicas a ReadOnlyMany volume gains at a time.
  copies: 1
  # LargestBandwidthFirst, Weighted or Random.
  destination: LargestBandwidthFirst
  # How long a backend sheds nothing after a copy to or from it.
  cooldown: 1m
  # How long a backend is crowded before a replica moves off it.
  moveAfter: 5m
  # How long a replica is spare before it is dropped.
  coldAfter: 10m
  # The most moves under way in the cluster, and to or from one backend.
  atOnce: 16
  perBackend: 2
  # How long a copy's destination may be out of service.
  giveUpAfter: 30s

controller:
  # All replicas work, each on its own part of the volumes.
  replicas: 1
  resources:
    requests: {cpu: 100m, memory: 64Mi}
  nodeSelector: {}
  tolerations: []

# The upstream sidecar that turns claims into calls to the controller.
provisioner:
  image:
    repository: registry.k8s.io/sig-storage/csi-provisioner
    tag: v6.4.1
  resources:
    requests: {cpu: 10m, memory: 32Mi}

# The upstream sidecar that applies a claim's new size or VolumeAttributesClass.
resizer:
  image:
    repository: registry.k8s.io/sig-storage/csi-resizer
    tag: v2.3.1
  resources:
    requests: {cpu: 10m, memory: 32Mi}

# The upstream sidecar that takes VolumeSnapshots. It waits while the cluster lacks their CRDs.
snapshotter:
  image:
    repository: registry.k8s.io/sig-storage/csi-snapshotter
    tag: v8.6.0
  resources:
    requests: {cpu: 10m, memory: 32Mi}

# The keeper runs wherever the agent does.
agent:
  # The port, on each node's own address, at which replicas are served.
  port: 7470
  # The port, likewise, of the agent's metrics and probes.
  metricsPort: 7471
  # The agent keeps within limits.memory, if that is set. 256Mi has room for 30 attached volumes.
  resources:
    requests: {cpu: 50m, memory: 128Mi}
  nodeSelector: {}
  tolerations:
    - operator: Exists

keeper:
  resources:
    requests: {cpu: 5m, memory: 16Mi}

monitoring:
  # A PodMonitor and a PrometheusRule. Both need the Prometheus Operator's CRDs.
  podMonitor: false
  alerts: false
  # A ConfigMap that Grafana's dashboard sidecar picks up.
  dashboard: false
  # For all three, such as the label by which a Prometheus selects its monitors and rules.
  labels: {}
