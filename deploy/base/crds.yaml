# Generated from the types in kubernetes/src. To rewrite it:
# BALLAST_SAVE_OUTPUT=1 cargo test -p ballast-kubernetes definitions
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: ballastdrives.ballast.io
spec:
  group: ballast.io
  names:
    categories:
    - ballast
    kind: BallastDrive
    plural: ballastdrives
    shortNames:
    - bdrive
    singular: ballastdrive
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.node
      name: Node
      type: string
    - jsonPath: .spec.path
      name: Path
      type: string
    - jsonPath: .status.tier
      name: Tier
      type: string
    - jsonPath: .status.capacity
      name: Capacity
      type: string
    - jsonPath: .status.used
      name: Used
      type: string
    - jsonPath: .status.state
      name: State
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A block device or file that Ballast keeps pages on. Deleting it drains the
          drive first.
        properties:
          spec:
            description: Where the drive is, and what Ballast may do to it.
            properties:
              deletionPolicy:
                default: Drain
                description: "What deleting the resource does. Drain: empties the drive and takes it out of the cluster. Retain: leaves it in use."
                enum:
                - Drain
                - Retain
                type: string
              drain:
                default: false
                description: Moves everything off the drive, and keeps it empty while true.
                type: boolean
              emulate:
                description: Slows a file to the speed of such a drive, for trying Ballast out.
                enum:
                - hdd
                - ssd
                - nvme
                maxLength: 4
                nullable: true
                type: string
              format:
                default: Never
                description: "What may be formatted. Never: nothing, so the path must be a Ballast drive already. IfBlank: a blank device, or a new file. Overwrite: also a device with other data, which is lost; it is tried once. None has any effect after the drive has been added."
                enum:
                - Never
                - IfBlank
                - Overwrite
                type: string
              name:
                description: The drive's name on its node. The default is the resource's name.
                maxLength: 253
                nullable: true
                pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                type: string
              node:
                description: The node whose agent opens the drive.
                maxLength: 253
                pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                type: string
              path:
                description: A block device or file on that node, in a directory that its agent allows.
                maxLength: 1024
                type: string
              size:
                description: The size of a file that is to be created, such as 10GiB.
                maxLength: 32
                nullable: true
                pattern: ^[0-9]+([.][0-9]+)? ?([kKMGTP]i?)?B?$
                type: string
              tier:
                description: >-
                  Its class of drives, such as nvme, ssd or hdd. The default is what the kernel
                  says of the device.
                maxLength: 253
                nullable: true
                pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                type: string
            required:
            - node
            - path
            type: object
            x-kubernetes-validations:
            - message: node cannot change
              rule: self.node == oldSelf.node
            - message: path cannot change
              rule: self.path == oldSelf.path
            - message: name cannot change
              rule: "(has(self.name) ? self.name : '') == (has(oldSelf.name) ? oldSelf.name : '')"
            - message: path must be absolute, with no empty, . or .. part
              rule: self.path.startsWith('/') && !self.path.matches('/[.]{0,2}(/|$)')
            - message: >-
                a name such as /dev/sdb can pass to another disk at any boot, so formatting
                needs a lasting path, such as one in /dev/disk/by-id
              rule: self.format == 'Never' || !self.path.matches('^/dev/[^/]+$')
          status:
            description: The drive, as the controller sees it.
            nullable: true
            properties:
              addRequested:
                description: >-
                  This resource has asked for a drive under a name that was free, so the one that
                  appears is its own.
                type: boolean
              capacity:
                description: How much it can hold.
                nullable: true
                type: string
              conditions:
                description: Ready, and Drained during a drain.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              drainRequested:
                description: This resource asked for the drive's drain, and so may end it.
                type: boolean
              drive:
                description: NODE/DRIVE, as the ballast command names it.
                nullable: true
                type: string
              id:
                description: >-
                  The UUID in the drive's superblock. Once it is set, this resource formats
                  nothing.
                nullable: true
                type: string
              message:
                description: The message of that condition.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
              state:
                description: The reason of Drained during a drain, and otherwise of Ready.
                nullable: true
                type: string
              tier:
                description: Its class of drives.
                nullable: true
                type: string
              used:
                description: How much it holds, up to half a minute ago. Absent while it is offline.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: BallastDrive
        type: object
        x-kubernetes-validations:
        - message: tier, size and emulate cannot change once the drive has been added
          rule: "!has(oldSelf.status) || !has(oldSelf.status.id) || ((has(self.spec.tier) ? self.spec.tier : '') == (has(oldSelf.spec.tier) ? oldSelf.spec.tier : '') && (has(self.spec.size) ? self.spec.size : '') == (has(oldSelf.spec.size) ? oldSelf.spec.size : '') && (has(self.spec.emulate) ? self.spec.emulate : '') == (has(oldSelf.spec.emulate) ? oldSelf.spec.emulate : ''))"
    selectableFields:
    - jsonPath: .spec.node
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: ballastpolicies.ballast.io
spec:
  group: ballast.io
  names:
    categories:
    - ballast
    kind: BallastPolicy
    plural: ballastpolicies
    shortNames:
    - bpolicy
    singular: ballastpolicy
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.inForce.mode
      name: Mode
      type: string
    - jsonPath: .status.inForce.tiering
      name: Tiering
      type: string
    - jsonPath: .status.inForce.strategy
      name: Strategy
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: State
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          The cluster's policy. The settings that its spec has are enforced, and the rest
          are left as they are.
        properties:
          spec:
            description: The settings of `ballast policy set`, in the same units.
            properties:
              copyWindows:
                description: "When automatic plans may copy: times in UTC, such as 22:00-06:00. An empty list allows any time."
                items:
                  maxLength: 64
                  type: string
                maxItems: 48
                nullable: true
                type: array
              dailyWriteBudget:
                description: The most that tiering copies onto one fast drive in a day, such as 1TiB.
                maxLength: 64
                nullable: true
                type: string
              defaultReplicas:
                description: How many replicas a new volume gets if its StorageClass names no number.
                format: int32
                maximum: 3.0
                minimum: 1.0
                nullable: true
                type: integer
              driveCopyRate:
                description: The most copy traffic on one drive, such as 200MiB/s.
                maxLength: 64
                nullable: true
                type: string
              firstWrite:
                description: Where a page goes when it is first written.
                enum:
                - home
                - fastest
                nullable: true
                type: string
              growthReserve:
                description: >-
                  The part of a volume's unwritten size for which its home keeps room, such as
                  25%.
                maxLength: 64
                nullable: true
                type: string
              heatWindow:
                description: How far back page heat and recent load look, such as 30m.
                maxLength: 64
                nullable: true
                type: string
              hostLatencyLimit:
                description: The mean host response past which a drive halves its copy rate, such as 100ms.
                maxLength: 64
                nullable: true
                type: string
              linkCopyRate:
                description: The most copy traffic into and out of one node, such as 400MiB/s.
                maxLength: 64
                nullable: true
                type: string
              maxPlanSize:
                description: The most that an automatic plan copies, such as 4TiB.
                maxLength: 64
                nullable: true
                type: string
              maxSteps:
                description: The most steps in an automatic plan.
                format: int32
                maximum: 10000.0
                minimum: 1.0
                nullable: true
                type: integer
              mode:
                description: Whether plans run by themselves, wait for approval, or are not made.
                enum:
                - auto
                - advise
                - paused
                nullable: true
                type: string
              overcommitLimit:
                description: >-
                  The most that may be provisioned, as a share of the drives' capacity such as
                  200%, or none.
                maxLength: 64
                nullable: true
                type: string
              paybackHorizon:
                description: The time within which a move must save what its copy costs, such as 24h.
                maxLength: 64
                nullable: true
                type: string
              planningInterval:
                description: The time between planning rounds, such as 1m.
                maxLength: 64
                nullable: true
                type: string
              profileInterval:
                description: The length of each interval of that period, such as 1h.
                maxLength: 64
                nullable: true
                type: string
              profilePeriod:
                description: The time after which load is expected to repeat, such as 24h.
                maxLength: 64
                nullable: true
                type: string
              queueing:
                description: "The order on a drive: hol, in which copies yield to host requests, or fcfs."
                enum:
                - hol
                - fcfs
                nullable: true
                type: string
              rebuildAfter:
                description: >-
                  How long a replica may be absent before another is built in its place, such as
                  30m.
                maxLength: 64
                nullable: true
                type: string
              settle:
                description: How long a volume keeps a new home before it may get another, such as 30m.
                maxLength: 64
                nullable: true
                type: string
              strategy:
                description: How volumes' homes are chosen.
                enum:
                - default
                - greedy-swap
                - equal-utilization
                nullable: true
                type: string
              tiering:
                description: How pages change tiers.
                enum:
                - adaptive
                - cycle
                - watermark
                - none
                nullable: true
                type: string
              utilizationCap:
                description: The utilization past which no promotion takes a drive, such as 60%.
                maxLength: 64
                nullable: true
                type: string
            type: object
          status:
            description: The policy, as the controller has it.
            nullable: true
            properties:
              conditions:
                description: Ready is true while every setting of the spec is in force.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              inForce:
                description: Every setting, whoever made it.
                nullable: true
                properties:
                  copyWindows:
                    description: "When automatic plans may copy: times in UTC, such as 22:00-06:00. An empty list allows any time."
                    items:
                      maxLength: 64
                      type: string
                    maxItems: 48
                    nullable: true
                    type: array
                  dailyWriteBudget:
                    description: The most that tiering copies onto one fast drive in a day, such as 1TiB.
                    maxLength: 64
                    nullable: true
                    type: string
                  defaultReplicas:
                    description: How many replicas a new volume gets if its StorageClass names no number.
                    format: int32
                    maximum: 3.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  driveCopyRate:
                    description: The most copy traffic on one drive, such as 200MiB/s.
                    maxLength: 64
                    nullable: true
                    type: string
                  firstWrite:
                    description: Where a page goes when it is first written.
                    enum:
                    - home
                    - fastest
                    nullable: true
                    type: string
                  growthReserve:
                    description: >-
                      The part of a volume's unwritten size for which its home keeps room, such as
                      25%.
                    maxLength: 64
                    nullable: true
                    type: string
                  heatWindow:
                    description: How far back page heat and recent load look, such as 30m.
                    maxLength: 64
                    nullable: true
                    type: string
                  hostLatencyLimit:
                    description: The mean host response past which a drive halves its copy rate, such as 100ms.
                    maxLength: 64
                    nullable: true
                    type: string
                  linkCopyRate:
                    description: The most copy traffic into and out of one node, such as 400MiB/s.
                    maxLength: 64
                    nullable: true
                    type: string
                  maxPlanSize:
                    description: The most that an automatic plan copies, such as 4TiB.
                    maxLength: 64
                    nullable: true
                    type: string
                  maxSteps:
                    description: The most steps in an automatic plan.
                    format: int32
                    maximum: 10000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  mode:
                    description: Whether plans run by themselves, wait for approval, or are not made.
                    enum:
                    - auto
                    - advise
                    - paused
                    nullable: true
                    type: string
                  overcommitLimit:
                    description: >-
                      The most that may be provisioned, as a share of the drives' capacity such as
                      200%, or none.
                    maxLength: 64
                    nullable: true
                    type: string
                  paybackHorizon:
                    description: The time within which a move must save what its copy costs, such as 24h.
                    maxLength: 64
                    nullable: true
                    type: string
                  planningInterval:
                    description: The time between planning rounds, such as 1m.
                    maxLength: 64
                    nullable: true
                    type: string
                  profileInterval:
                    description: The length of each interval of that period, such as 1h.
                    maxLength: 64
                    nullable: true
                    type: string
                  profilePeriod:
                    description: The time after which load is expected to repeat, such as 24h.
                    maxLength: 64
                    nullable: true
                    type: string
                  queueing:
                    description: "The order on a drive: hol, in which copies yield to host requests, or fcfs."
                    enum:
                    - hol
                    - fcfs
                    nullable: true
                    type: string
                  rebuildAfter:
                    description: >-
                      How long a replica may be absent before another is built in its place, such as
                      30m.
                    maxLength: 64
                    nullable: true
                    type: string
                  settle:
                    description: How long a volume keeps a new home before it may get another, such as 30m.
                    maxLength: 64
                    nullable: true
                    type: string
                  strategy:
                    description: How volumes' homes are chosen.
                    enum:
                    - default
                    - greedy-swap
                    - equal-utilization
                    nullable: true
                    type: string
                  tiering:
                    description: How pages change tiers.
                    enum:
                    - adaptive
                    - cycle
                    - watermark
                    - none
                    nullable: true
                    type: string
                  utilizationCap:
                    description: The utilization past which no promotion takes a drive, such as 60%.
                    maxLength: 64
                    nullable: true
                    type: string
                type: object
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: BallastPolicy
        type: object
        x-kubernetes-validations:
        - message: a cluster has one BallastPolicy, named default
          rule: self.metadata.name == 'default'
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: ballastplans.ballast.io
spec:
  group: ballast.io
  names:
    categories:
    - ballast
    kind: BallastPlan
    plural: ballastplans
    shortNames:
    - bplan
    singular: ballastplan
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.state
      name: State
      type: string
    - jsonPath: .status.origin
      name: Origin
      type: string
    - jsonPath: .status.stepCount
      name: Steps
      type: integer
    - jsonPath: .status.size
      name: Size
      type: string
    - jsonPath: .status.predicted.before
      name: Before
      type: string
    - jsonPath: .status.predicted.after
      name: Predicted
      type: string
    - jsonPath: .status.measured.after
      name: Measured
      type: string
    - jsonPath: .spec.plan.createTime
      name: Age
      type: date
    - jsonPath: .status.summary
      name: Summary
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A mirror of one of Ballast's plans, which the controller creates and prunes.
          Deleting it changes nothing in Ballast.
        properties:
          spec:
            description: Which plan this is, and what an operator has said to it.
            properties:
              approved:
                default: false
                description: Starts the plan, if it is proposed and still fits the cluster.
                type: boolean
              cancelled:
                default: false
                description: Declines a proposed plan, or stops a running one. It wins over approved.
                type: boolean
              plan:
                description: The one plan that this mirrors.
                properties:
                  clusterId:
                    description: The cluster's UUID.
                    maxLength: 64
                    type: string
                  createTime:
                    description: When the controller recorded the plan.
                    maxLength: 64
                    type: string
                  id:
                    description: The plan's ID, as the ballast command takes it.
                    format: int64
                    minimum: 1.0
                    type: integer
                required:
                - clusterId
                - createTime
                - id
                type: object
            required:
            - plan
            type: object
            x-kubernetes-validations:
            - message: plan cannot change
              rule: self.plan == oldSelf.plan
            - message: an approval cannot be taken back; set cancelled to stop the plan
              rule: self.approved || !oldSelf.approved
            - message: a cancellation cannot be taken back
              rule: self.cancelled || !oldSelf.cancelled
          status:
            description: The plan, as the controller has it.
            nullable: true
            properties:
              conditions:
                description: Done, and Accepted once the spec approves or cancels.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              measured:
                description: The same, as agents timed it.
                nullable: true
                properties:
                  after:
                    description: With it.
                    nullable: true
                    type: string
                  before:
                    description: Without the change.
                    nullable: true
                    type: string
                type: object
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
              origin:
                description: "Who wanted it: Planner, Operator, Drain or Rebuild."
                nullable: true
                type: string
              predicted:
                description: The cluster's mean host response, by the model.
                nullable: true
                properties:
                  after:
                    description: With it.
                    nullable: true
                    type: string
                  before:
                    description: Without the change.
                    nullable: true
                    type: string
                type: object
              rejected:
                description: The best candidates that were not taken.
                items:
                  properties:
                    candidate:
                      description: The change.
                      type: string
                    reason:
                      description: Why it was not taken.
                      type: string
                  required:
                  - candidate
                  - reason
                  type: object
                type: array
              sharedWith:
                description: Other plans that ran meanwhile, and share what was measured.
                nullable: true
                type: string
              size:
                description: What all of its steps are expected to copy.
                nullable: true
                type: string
              state:
                description: >-
                  Proposed, Running, Done, Failed, Cancelled, Superseded, or Stale if the
                  controller no longer knows the plan.
                nullable: true
                type: string
              stepCount:
                description: How many steps it has.
                format: int64
                nullable: true
                type: integer
              steps:
                description: Its first 100 steps. `ballast plan show` prints them all.
                items:
                  properties:
                    from:
                      description: The drives that pages leave.
                      type: string
                    kind:
                      description: Promote, Demote, Move, Swap, Drain or Rebuild.
                      type: string
                    predicted:
                      description: The cluster's mean host response, given the steps before it.
                      nullable: true
                      properties:
                        after:
                          description: With it.
                          nullable: true
                          type: string
                        before:
                          description: Without the change.
                          nullable: true
                          type: string
                      type: object
                    reason:
                      description: Why it is taken.
                      type: string
                    size:
                      description: What it is expected to copy.
                      type: string
                    state:
                      description: How its job stands, once the plan has started.
                      nullable: true
                      type: string
                    to:
                      description: The drives that pages go to.
                      type: string
                    volumes:
                      description: The volumes that it moves.
                      type: string
                  required:
                  - from
                  - kind
                  - reason
                  - size
                  - to
                  - volumes
                  type: object
                type: array
              summary:
                description: What it does, in a sentence.
                nullable: true
                type: string
              traceId:
                description: The trace that follows it, if it was traced.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: BallastPlan
        type: object
    selectableFields:
    - jsonPath: .status.state
    served: true
    storage: true
    subresources:
      status: {}
