//! An agent that speaks the real protocol and does only what its test tells it to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ballast_model::ids::{AgentId, DriveId};
use ballast_proto::node::attach_request::Kind as Up;
use ballast_proto::node::attach_response::Kind as Down;
use ballast_proto::node::node_service_client::NodeServiceClient;
use ballast_proto::node::{self, TaskState, VolumePhase};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tonic::transport::Channel;

use super::eventually;
use super::fake_replicas::{self, Replicating};
use super::harness::Running;

const REPORT_SECONDS: f64 = 0.1;
pub const RESPONSE_SECONDS: f64 = 0.02;

/// A drive that serves `requests_per_second` small random requests.
pub fn drive(name: &str, tier: &str, requests_per_second: f64, slots: u32) -> node::DriveReport {
    let cost = Some(node::RequestCost {
        overhead_seconds: requests_per_second.recip(),
        sequential_overhead_seconds: 0.0,
        bytes_per_second: 2e8,
        parallelism: 1.0,
    });
    node::DriveReport {
        id: DriveId::random().to_string(),
        name: name.into(),
        tier: tier.into(),
        total_slots: slots,
        model: Some(node::DriveModel { read: cost, write: cost, flush_seconds: 0.0 }),
        ..Default::default()
    }
}

pub fn hdd() -> node::DriveReport {
    drive("hdd", "hdd", 100.0, 1_000)
}

/// A volume that the agent owns. Its pages are on the first drive of its home.
#[derive(Clone, Default)]
pub struct Owned {
    pub owner_epoch: u64,
    pub home: Vec<String>,
    pub home_revision: u64,
    pub pages: u32,
    /// Further pages, by drive.
    pub elsewhere: Vec<node::DrivePages>,
    pub reads_per_second: f64,
    /// The page that takes all of the reads, if they are reported by page.
    pub hot_page: Option<u32>,
    /// The drive of that page, if it is off the home.
    pub hot_drive: Option<String>,
    /// It holds writes from after its deletion.
    pub is_kept: bool,
    /// What it says of its replication, beside what follows from the cluster map.
    pub replication: node::ReplicationReport,
}

#[derive(Default)]
pub struct Script {
    pub hello: node::Hello,
    pub drives: Vec<node::DriveReport>,
    /// The drives that it can be asked to open, by path.
    pub devices: BTreeMap<String, node::DriveReport>,
    pub owned: BTreeMap<String, Owned>,
    /// What to say of each task, by job and volume.
    pub outcomes: BTreeMap<(u64, String), node::TaskReport>,
    pub withholds_echo: bool,
    /// It confirms the cluster map, and still has requests that a new attachment rules out.
    pub withholds_attachment: bool,
    pub withholds_creation: bool,
    pub withholds_purge: bool,
    pub is_mute: bool,
    pub replicating: Replicating,
    pub unmapped_volumes: u32,
    pub condition: Option<node::Condition>,
    /// How long it stalls before it takes up a question.
    pub answer_delay: Duration,
    pub mark: Option<node::Mark>,
    pub drive_marks: Vec<node::DriveMark>,
    pub withheld_drives: Vec<node::WithheldDrive>,
    /// What it answers before a deletion.
    pub nodes_with_clients: Vec<String>,
    pub holds: Vec<node::HoldVolume>,
    pub connections: Vec<node::OpenConnection>,
    /// It is too old to report those.
    pub withholds_connections: bool,
    /// It answers a hold as an agent of the last release does.
    pub knows_no_holds: bool,
    /// What its search of the cluster's drives finds.
    pub labels: Vec<node::FoundPages>,
    pub stranded: Vec<node::StrandedVolume>,
    pub refuses_rebuilds: bool,
    /// The nodes and drives of its account, beside `settings` and `cluster_map`.
    pub listed: node::ClusterMapUpdate,
    /// Its account while it has no cluster map.
    pub surveyed_drives: Vec<node::SurveyedDrive>,

    pub settings: node::ClusterSettings,
    pub cluster_map: BTreeMap<String, node::VolumeEntry>,
    pub tasks: Vec<node::Task>,
    pub additions: Vec<ballast_proto::v1::AddDriveRequest>,
    /// What it answers, last first, before it erases a drive.
    pub erase_answers: Vec<node::Answer>,
    pub erased: Vec<String>,
    /// The volumes whose labels it was asked to check.
    pub checked: Vec<String>,
    pub commands: usize,
    pub reports: usize,
    pub refusal: Option<Status>,
    received_sequence: u64,
    echoed_sequence: u64,
    /// The home revision at which each volume's places were last reset on this stream.
    announced: BTreeMap<String, u64>,
    attachments_in_force: BTreeMap<String, u64>,
    access_in_force: BTreeMap<String, u64>,
}

impl Script {
    pub fn new(node: &str, drives: Vec<node::DriveReport>) -> Self {
        let hello = node::Hello {
            node: node.into(),
            agent_id: AgentId::random().to_string(),
            nbd_address: format!("{node}.invalid:10809"),
            ..Default::default()
        };
        Self { hello, drives, ..Self::default() }
    }

    fn obey(&mut self, response: node::AttachResponse) {
        assert!(response.epoch >= self.hello.highest_epoch, "a command from a past epoch");
        self.hello.highest_epoch = response.epoch;
        self.commands += 1;
        match response.kind.unwrap() {
            Down::Heartbeat(_) | Down::Question(_) | Down::Recall(_) => {}
            Down::Assignments(assignments) => self.tasks = assignments.tasks,
            Down::ClusterMap(update) => {
                assert_eq!(update.sequence, self.received_sequence + 1);
                assert_eq!(update.reset, update.sequence == 1);
                self.received_sequence = update.sequence;
                if let Some(settings) = update.settings {
                    self.hello.cluster_id = settings.cluster_id.clone();
                    self.hello.cluster_map_revision = settings.revision;
                    self.hello.cluster_map_run = settings.run;
                    self.settings = settings;
                }
                let listed = &mut self.listed;
                listed.nodes.retain(|old| update.nodes.iter().all(|new| new.name != old.name));
                listed.drives.retain(|old| update.drives.iter().all(|new| new.id != old.id));
                listed.nodes.extend(update.nodes);
                listed.drives.extend(update.drives);
                self.cluster_map
                    .retain(|id, _| !update.reset && !update.removed_volume_ids.contains(id));
                self.cluster_map
                    .extend(update.volumes.into_iter().map(|entry| (entry.id.clone(), entry)));
            }
        }
    }

    fn answer(&mut self, question: node::Question) -> Option<node::Answer> {
        let mut answer = node::Answer { id: question.id, ..Default::default() };
        match question.kind? {
            node::question::Kind::AddDrive(request) => {
                if let Some(device) = self.devices.get(&request.path) {
                    let name = request.name.split_once('/').unwrap().1.into();
                    answer.drive_id = device.id.clone();
                    self.drives.push(node::DriveReport { name, ..device.clone() });
                } else {
                    answer.error = "no such device".into();
                }
                self.additions.push(request);
            }
            node::question::Kind::CloseDrive(close) => {
                self.drives.retain(|it| it.id != close.drive_id)
            }
            node::question::Kind::EraseDrive(erase) => match self.erase_answers.pop() {
                Some(given) => answer = node::Answer { id: answer.id, ..given },
                None => {
                    self.drives.retain(|it| !erase.close || it.id != erase.drive_id);
                    self.erased.push(erase.drive_id);
                }
            },
            node::question::Kind::HoldVolume(_) if self.knows_no_holds => {
                answer.error = "it does not know the request".into();
            }
            node::question::Kind::HoldVolume(hold) => {
                answer.nodes_with_clients = self.nodes_with_clients.clone();
                self.holds.push(hold);
            }
            node::question::Kind::CheckLabels(check) => self.checked.push(check.volume_id),
            node::question::Kind::CheckMaps(check) => answer.checked_volume_ids = check.volume_ids,
            node::question::Kind::FindPages(_) => answer.found = self.labels.clone(),
            node::question::Kind::RecoverVolumes(_) if self.refuses_rebuilds => {
                answer.error = "it is busy".into();
            }
            node::question::Kind::RecoverVolumes(request) => {
                for entry in request.volumes.iter().map(|volume| &self.cluster_map[&volume.id]) {
                    let (home, home_revision) = (entry.home_drive_ids.clone(), entry.home_revision);
                    let owned = Owned {
                        owner_epoch: entry.owner_epoch + 1,
                        home,
                        home_revision,
                        ..Owned::default()
                    };
                    self.owned.entry(entry.id.clone()).or_insert(owned);
                }
            }
            _ => return None,
        }
        Some(answer)
    }

    fn account(&self) -> node::Account {
        let owned = self.owned.iter().map(|(id, owned)| node::VolumeReport {
            id: id.clone(),
            owner_epoch: owned.owner_epoch,
            home_drive_ids: owned.home.clone(),
            home_revision: owned.home_revision,
            allocation: [node::DrivePages { drive_id: owned.home[0].clone(), pages: owned.pages }]
                .into_iter()
                .chain(owned.elsewhere.clone())
                .collect(),
            ..Default::default()
        });
        let cluster_map = node::ClusterMapUpdate {
            settings: Some(self.settings.clone()),
            volumes: self.cluster_map.keys().filter_map(|id| self.account_entry(id)).collect(),
            ..self.listed.clone()
        };
        let cluster_map = Some(cluster_map).filter(|_| self.settings.revision > 0);
        let surveyed_drives = self.surveyed_drives.clone();
        node::Account { cluster_map, owned: owned.collect(), continued: false, surveyed_drives }
    }

    fn report(&mut self) -> node::Report {
        let mut report = node::Report { elapsed_seconds: REPORT_SECONDS, ..Default::default() };
        for (id, entry) in &self.cluster_map {
            let is_mine = entry.owner == self.hello.node && !self.withholds_creation;
            if entry.phase() == VolumePhase::Creating && is_mine {
                let home = entry.home_drive_ids.clone();
                let new = Owned { owner_epoch: 1, home, home_revision: 1, ..Owned::default() };
                self.owned.entry(id.clone()).or_insert(new);
            } else if entry.phase() == VolumePhase::Deleting
                && !self.withholds_purge
                && !self.owned.get(id).is_some_and(|owned| owned.is_kept)
            {
                self.owned.remove(id);
                report.purged_volume_ids.push(id.clone());
            }
        }
        for (id, owned) in &self.owned {
            let reads = owned.reads_per_second * REPORT_SECONDS;
            let load = Some(node::Load { reads, read_bytes: reads * 4096.0, ..Default::default() });
            let announced = self.announced.insert(id.clone(), owned.home_revision);
            let drive_id = owned.home[0].clone();
            report.pages.extend(owned.hot_page.map(|page| node::PageReports {
                volume_id: id.clone(),
                drive_id: owned.hot_drive.clone().unwrap_or_else(|| drive_id.clone()),
                pages: vec![page],
                reads: vec![reads as u32],
                writes: vec![0],
                read_bytes: vec![reads as u64 * 4096],
                write_bytes: vec![0],
                sequential: vec![0],
                flushes: Vec::new(),
            }));
            let replication = self.replication_report(id, owned);
            let stored_term = self.stored_term(id);
            let in_force = self.attachments_in_force.entry(id.clone()).or_default();
            let listed = self.cluster_map.get(id).and_then(|entry| entry.attachment.as_ref());
            if let Some(listed) =
                listed.filter(|_| !self.withholds_echo && !self.withholds_attachment)
            {
                *in_force = listed.revision;
            }
            let access_in_force = self.access_in_force.entry(id.clone()).or_default();
            if let Some(entry) = self.cluster_map.get(id).filter(|_| !self.withholds_attachment) {
                *access_in_force = entry.access_revision;
            }
            report.volumes.push(node::VolumeReport {
                attachment_revision: *in_force,
                access_revision: Some(*access_in_force),
                kept: owned.is_kept,
                cache: None,
                replication,
                stored_term,
                settled_generation: 1,
                found_outstanding: None,
                id: id.clone(),
                owner_epoch: owned.owner_epoch,
                home_drive_ids: owned.home.clone(),
                home_revision: owned.home_revision,
                allocation: [node::DrivePages { drive_id, pages: owned.pages }]
                    .into_iter()
                    .chain(owned.elsewhere.clone())
                    .collect(),
                load: Some(node::Observed { seconds: REPORT_SECONDS, total: load, home: load }),
                response_seconds: reads * RESPONSE_SECONDS,
                profile: None,
                places_reset: announced != Some(owned.home_revision),
            });
        }
        for drive in &self.drives {
            let here = self.owned.values().filter(|owned| owned.home[0] == drive.id);
            let used_slots = here.map(|owned| owned.pages).sum();
            report.drives.push(node::DriveReport { used_slots, ..drive.clone() });
        }
        let outcome = |task: &node::Task| self.outcomes.get(&(task.job_id, task.volume_id.clone()));
        report.tasks = self.tasks.iter().filter_map(outcome).cloned().collect();
        if !self.withholds_echo {
            self.echoed_sequence = self.received_sequence;
        }
        self.reports += 1;
        node::Report {
            cluster_map_sequence: self.echoed_sequence,
            connections: (!self.withholds_connections)
                .then(|| node::OpenConnections { connections: self.connections.clone() }),
            mark: self.mark,
            condition: self.condition.clone(),
            unmapped_volumes: self.unmapped_volumes,
            drive_marks: self.drive_marks.clone(),
            withheld_drives: self.withheld_drives.clone(),
            stranded_volumes: self.stranded.clone(),
            ..report
        }
    }
}

pub struct FakeAgent {
    script: Arc<Mutex<Script>>,
    _running: AbortOnDropHandle<()>,
}

impl FakeAgent {
    /// Attaches to the controllers in turn, again and again.
    pub fn start(controllers: &[&Running], script: Script) -> Self {
        let channels = Vec::from_iter(controllers.iter().map(|it| it.connect()));
        let script = Arc::new(Mutex::new(script));
        let shared = script.clone();
        let running = tokio::spawn(async move {
            for channel in channels.iter().cycle() {
                let ended = tokio::select! {
                biased;
                ended = attach(channel.clone(), &shared) => ended,
                never = fake_replicas::join_stale(channel.clone(), &shared) => match never {},
                };
                if let Err(status) = ended {
                    shared.lock().refusal = Some(status);
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        });
        Self { script, _running: AbortOnDropHandle::new(running) }
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock()
    }

    /// Disconnects, and returns what a restarted agent would have.
    pub fn stop(self) -> Script {
        std::mem::take(&mut self.script.lock())
    }

    pub async fn until<T>(&self, what: &str, look: impl Fn(&Script) -> Option<T>) -> T {
        eventually(what, async || look(&self.script())).await
    }

    /// Waits until several more reports are out, so that the leader has had a chance to act.
    pub async fn report_a_while(&self) {
        let enough = self.script().reports + 8;
        self.until("more reports are out", |s| (s.reports >= enough).then_some(())).await;
    }

    pub async fn task(&self) -> node::Task {
        self.until("a task is assigned", |script| script.tasks.first().cloned()).await
    }

    pub async fn idle(&self) {
        self.until("no task is assigned", |script| script.tasks.is_empty().then_some(())).await;
    }

    pub async fn refused(&self) -> Status {
        self.until("the agent is refused", |script| script.refusal.clone()).await
    }

    pub fn say(&self, task: &node::Task, state: TaskState, moved_pages: u64, remaining_pages: u64) {
        let report = node::TaskReport {
            job_id: task.job_id,
            volume_id: task.volume_id.clone(),
            state: state.into(),
            moved_pages,
            remaining_pages,
            retries: 0,
            error: if state == TaskState::Failed {
                "the target is full".into()
            } else {
                String::new()
            },
        };
        self.script().outcomes.insert((task.job_id, task.volume_id.clone()), report);
    }

    /// Gives up a volume at the end of its move, and returns it as its next owner will hold it.
    pub fn release(&self, task: &node::Task) -> Owned {
        let Some(node::task::Work::MoveHome(work)) = &task.work else { panic!("{task:?}") };
        let old = self.script().owned.remove(&task.volume_id).unwrap();
        self.say(task, TaskState::Done, old.pages.into(), 0);
        let home = work.home_drive_ids.clone();
        Owned {
            owner_epoch: old.owner_epoch + 1,
            home,
            home_revision: old.home_revision + 1,
            ..old
        }
    }

    pub fn hand_over(&self, task: &node::Task, to: &Self) {
        let owned = self.release(task);
        to.script().owned.insert(task.volume_id.clone(), owned);
        to.say(task, TaskState::Done, 0, 0);
    }
}

async fn attach(channel: Channel, script: &Mutex<Script>) -> Result<(), Status> {
    let mut client = NodeServiceClient::new(channel);
    let (up, requests) = mpsc::channel(4);
    let send = |kind| drop(up.try_send(node::AttachRequest { kind: Some(kind) }));
    {
        let mut script = script.lock();
        (script.received_sequence, script.echoed_sequence) = (0, 0);
        script.announced.clear();
        send(Up::Hello(script.hello.clone()));
    }
    let mut down = client.attach(ReceiverStream::new(requests)).await?.into_inner();
    let mut ticks = tokio::time::interval(Duration::from_secs_f64(REPORT_SECONDS));
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            response = down.message() => match response? {
                Some(node::AttachResponse { kind: Some(Down::Recall(_)), .. }) => {
                    send(Up::Account(script.lock().account()));
                }
                Some(node::AttachResponse { kind: Some(Down::Question(question)), .. }) => {
                    let delay = script.lock().answer_delay;
                    if !delay.is_zero() {
                        tokio::time::sleep(delay).await;
                    }
                    if let Some(answer) = script.lock().answer(question) {
                        send(Up::Answer(answer));
                    }
                }
                Some(response) => script.lock().obey(response),
                None => return Ok(()),
            },
            _ = ticks.tick() => {
                let mut script = script.lock();
                if script.received_sequence > 0 && !script.is_mute {
                    send(Up::Report(script.report()));
                }
            }
        }
    }
}
