// The JSON under /data, as ../src/view/ writes it, and the shapes that the page's modules share.

interface Failure {
  kind: "unreachable" | "refused" | "missing" | "failed" | "disconnected";
  message: string;
}

interface Reading<T> {
  data: T | null;
  ageSeconds: number;
  stale: boolean;
  failure: Failure | null;
}

interface Page<T> {
  rows: T[];
  page: number;
  size: number;
  matching: number;
  total: number;
  conditions: Record<string, number>;
}

interface Load {
  requestsPerSecond: number;
  readsPerSecond: number;
  bytesPerSecond: number;
  meanMs: number | null;
}

interface Sum {
  driveCount: number;
  onlineDriveCount: number;
  totalBytes: number;
  usedBytes: number;
  load: Load | null;
  peakUtilization: number;
}

interface Problem {
  kind: string;
  severity: string;
  summary: string;
  remedy: string;
  command: string;
  volumes: string[];
  volumeCount: number;
  sinceMs: number | null;
  mayBeOlder: boolean;
  node: string;
  drive: string;
}

interface Cluster {
  id: string;
  leader: string;
  mode: string;
  pageBytes: number;
  problems: Problem[];
  load: Load | null;
  nodeCount: number;
  onlineNodeCount: number;
  driveCount: number;
  emulatedDriveCount: number;
  volumeCount: number;
  activeJobCount: number;
  tiers: (Sum & { name: string })[];
  space: {
    capacityBytes: number;
    provisionedBytes: number;
    overcommitLimit: number | null;
    tiers: TierSpace[];
  } | null;
  round: {
    timeMs: number | null;
    planId: number;
    emptyReason: string;
    rejected: Rejected[];
  } | null;
}

interface TierSpace {
  name: string;
  capacityBytes: number;
  usedBytes: number;
  offlineBytes: number;
  freeBytes: number;
  provisionedBytes: number;
  isGrowthKnown: boolean;
  fullInSeconds: number | null;
}

interface ClusterNode extends Sum {
  name: string;
  conditions: string[];
  zone: string;
  peerAddress: string;
  nbdAddress: string;
}

interface Cost {
  overheadMs: number;
  bytesPerSecond: number;
  parallelism: number;
}

interface Drive {
  name: string;
  id: string;
  node: string;
  tier: string;
  path: string;
  emulation: string;
  online: boolean;
  conditions: string[];
  totalBytes: number;
  usedBytes: number;
  unbackedBytes: number;
  load: Load | null;
  hostUtilization: number;
  copyUtilization: number;
  foreignUtilization: number;
  copyBytesPerSecond: number;
  readCost: Cost | null;
  writeCost: Cost | null;
  flushMs: number | null;
  ioErrors: number;
  failing: string;
  drain: { reason: string; remainingVolumes: number; remainingBytes: number | null } | null;
}

type Square = [name: string, percent: number, condition: string];
type DriveMap = [node: string, squares: Square[]][];

interface Volume {
  name: string;
  conditions: string[];
  uri: string;
  owner: string;
  attachedNode: string;
  dependsOn: string[];
  home: string[];
  allowedTiers: string[];
  sizeBytes: number;
  allocatedBytes: number | null;
  allocationAgeSeconds: number | null;
  allocation: DrivePages[];
  load: Load | null;
  healthDetail: string;
  replicaCount: number;
  minReplicas: number;
  replicas: Replica[];
  clients: VolumeClient[];
  clientCount: number;
}

interface VolumeClient {
  node: string;
  address: string;
  processId: number;
  identity: string;
  openMs: number | null;
}

interface DrivePages {
  drive: string;
  tier: string;
  pages: number;
  bytes: number;
  requestsPerSecond: number | null;
}

interface Replica {
  name: string;
  conditions: string[];
  canServe: boolean;
  owner: string;
  nodes: string[];
  home: string[];
  online: boolean;
  allocation: DrivePages[];
  comparedBytes: number;
  copiedBytes: number;
  remainingBytes: number;
  detail: string;
}

interface PageRange {
  pages: number;
  requestsPerSecond: number;
  away: Record<string, number>;
}

interface Volumes extends Page<Volume> {
  heat: (PageRange[] | null)[];
}

interface Action {
  kind: string;
  volumes: string[];
  sources: string[];
  targets: string[];
  pages: number;
  bytes: number;
}

interface Job {
  id: number;
  planId: number;
  state: string;
  action: Action;
  movedBytes: number;
  detail: string;
  retries: number;
  startMs: number | null;
  endMs: number | null;
}

interface Effect {
  beforeMs: number | null;
  afterMs: number | null;
}

interface Rejected {
  candidate: string;
  reason: string;
  gainMs: number;
}

interface Progress {
  movedBytes: number;
  totalBytes: number;
}

interface Step {
  action: Action;
  reason: string;
  predicted: Effect;
  jobId: number;
  jobState: string | null;
  progress: Progress | null;
  waitsFor: number[];
  copySeconds: number;
  paybackSeconds: number | null;
  drives: {
    drive: string;
    utilizationBefore: number;
    utilizationAfter: number;
    response: Effect;
  }[];
  rejected: Rejected[];
}

interface Plan {
  id: number;
  state: string;
  origin: string;
  summary: string;
  detail: string;
  traceId: string;
  predicted: Effect;
  measured: Effect;
  sharedWithPlanIds: number[];
  stepCount: number;
  bytes: number;
  createMs: number | null;
  endMs: number | null;
  rejected: Rejected[];
}

interface PagedPlan extends Plan {
  steps: Step[];
  progress: Progress | null;
  doneStepCount: number;
  page: number;
  size: number;
}

interface Sample {
  startMs: number;
  endMs: number;
  requestsPerSecond: number | null;
  meanMs: number | null;
}

interface Mark {
  timeMs: number;
  jobs: number;
  planId: number;
  action: Action;
}

interface LoadHistory {
  samples: Sample[];
  marks: Mark[];
}

/** What each path under /data holds. */
interface Sources {
  cluster: Cluster;
  history: LoadHistory;
  map: DriveMap;
  nodes: Page<ClusterNode>;
  drives: Page<Drive>;
  drive: Drive;
  volumes: Volumes;
  volume: Volume;
  heat: PageRange[];
  jobs: Page<Job>;
  plans: Page<Plan>;
  plan: PagedPlan;
}

type Readings = { [Name in keyof Sources]?: Reading<Sources[Name]> };
type Query = Record<string, string>;

/** One page of the dashboard. */
interface View {
  /** The tab that it is under. */
  tab: string;
  /** Why the address leads nowhere, if it does not. */
  fault?(query: Query): string | false;
  /** What it reads, each with its query. */
  sources(query: Query): { [Name in keyof Sources]?: Query };
  render(cluster: Cluster, readings: Readings, query: Query): Content;
}

/** An element that is still to be made. */
interface Sketch {
  tag: string;
  attributes: Attributes;
  children: (Sketch | string)[];
}

type Attributes = Record<
  string,
  string | number | boolean | null | undefined | ((event: never) => void)
>;
type Content = Sketch | string | false | null | undefined | Content[];

interface Column<Row> {
  title: string;
  /** The server's name for the order, after a `-` if the first click descends. */
  sort?: string;
  numeric?: boolean;
  /** What the title leaves unsaid. */
  hint?: string;
  cell(row: Row, index: number): Content;
}
