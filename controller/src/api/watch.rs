//! Streams the watch cache to watchers. A watcher holds one message at a time, and asks the leader for
//! something only once, as it begins.

use std::sync::Arc;
use std::time::Duration;

use ballast_proto::v1::watch_service_server::WatchService;
use ballast_proto::v1::{self, ErrorReason, ResourceKind};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use prost::Message;
use tokio::time::{Instant, sleep_until};
use tonic::{Request, Response, Status};

use super::error::{self, bad_field};
use super::watch_cache::{Position, WatchCache};
use super::{Answer, Api, open};
use crate::leader::Refusal;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(10);
const MAX_MESSAGE_CHANGES: usize = 256;
/// A message ends with the change that takes it past this.
const MAX_MESSAGE_BYTES: usize = 64 << 10;
const KINDS: [ResourceKind; 6] = [
    ResourceKind::Plan,
    ResourceKind::Job,
    ResourceKind::Volume,
    ResourceKind::Drive,
    ResourceKind::Node,
    ResourceKind::Policy,
];

#[tonic::async_trait]
impl WatchService for Api {
    type WatchStream = BoxStream<'static, Result<v1::WatchResponse, Status>>;

    async fn watch(&self, request: Request<v1::WatchRequest>) -> Answer<Self::WatchStream> {
        let cache =
            request.extensions().get::<Arc<WatchCache>>().cloned().ok_or(Refusal::SteppedDown)?;
        let (leader, request) = open(request)?;
        let watcher = Watcher::new(Arc::clone(&cache), &request)?;
        cache.refresh(&leader).await?;
        let messages = stream::try_unfold(watcher, |mut watcher| async move {
            watcher.next().await.map(|message| Some((message, watcher)))
        });
        Ok(Response::new(messages.boxed()))
    }
}

struct Watcher {
    cache: Arc<WatchCache>,
    kinds: Vec<ResourceKind>,
    /// What its tokens begin with. It names the watch cache and the kinds.
    scope: String,
    position: Option<Position>,
    /// It has been current since it last started over.
    is_whole: bool,
    /// The last message said that it is current.
    is_current: bool,
}

impl Watcher {
    fn new(cache: Arc<WatchCache>, request: &v1::WatchRequest) -> Result<Self, Status> {
        if let Some(bad) = request.kinds.iter().find(|&&it| KINDS.iter().all(|&k| k as i32 != it)) {
            return Err(bad_field("kinds", format!("{bad} is no kind of resource")));
        }
        let is_wanted =
            |&kind: &_| request.kinds.is_empty() || request.kinds.contains(&(kind as i32));
        let kinds: Vec<ResourceKind> = KINDS.into_iter().filter(is_wanted).collect();
        let scope =
            format!("{}-{:x}", cache.id, kinds.iter().map(|&it| 1 << it as u32).sum::<u32>());
        let mut position = None;
        if !request.resume_token.is_empty() {
            let token = request.resume_token.rsplit_once('.');
            let token = token.and_then(|(scope, seen)| Some((scope, seen.parse().ok()?)));
            let bad = || bad_field("resume_token", "the token is not one that a watch gave out");
            let (given, seen) = token.ok_or_else(bad)?;
            position = (given == scope).then_some(Position { seen, began: 0 });
        }
        Ok(Self { cache, kinds, scope, position, is_whole: true, is_current: false })
    }

    async fn next(&mut self) -> Result<v1::WatchResponse, Status> {
        let (mut notifier, heartbeat) =
            (self.cache.notifier.subscribe(), Instant::now() + HEARTBEAT_INTERVAL);
        while !self.cache.closed.is_cancelled() {
            let was_current = self.is_current;
            let message = self.read();
            let has_changed = !was_current || message.start_over || !message.changes.is_empty();
            if has_changed || Instant::now() >= heartbeat {
                return Ok(message);
            }
            tokio::select! {
                _ = notifier.changed() => {}
                () = sleep_until(heartbeat) => {}
                () = self.cache.closed.cancelled() => {}
            }
        }
        let why = "the leader has stepped down; watch again with the last token";
        Err(error::unavailable(ErrorReason::LeaderLost, why))
    }

    fn read(&mut self) -> v1::WatchResponse {
        let mut message = v1::WatchResponse::default();
        let mut position = self.position;
        // One change more than fits shows whether there are others.
        let (mut position, changes, last) = loop {
            let read = |at| Some((at, self.cache.after(at, &self.kinds, MAX_MESSAGE_CHANGES + 1)?));
            if let Some((position, (changes, last))) = position.and_then(read) {
                break (position, changes, last);
            }
            (position, message.start_over) = (Some(self.cache.beginning()), true);
        };
        let mut bytes = 0;
        for (number, change) in changes.iter().take(MAX_MESSAGE_CHANGES) {
            if bytes >= MAX_MESSAGE_BYTES {
                break;
            }
            bytes += change.encoded_len();
            message.changes.push(v1::Change::clone(change));
            position.seen = *number;
        }
        message.current = message.changes.len() == changes.len();
        if message.current {
            position.seen = last;
        }
        self.is_whole = message.current || (self.is_whole && !message.start_over);
        if self.is_whole {
            message.resume_token = format!("{}.{}", self.scope, position.seen);
        }
        (self.position, self.is_current) = (Some(position), message.current);
        message
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use ballast_model::ids::{Epoch, JobId};
    use ballast_proto::v1::change::Resource;

    use super::super::watch_cache::{MAX_REMOVALS, Update};
    use super::*;
    use crate::leader::Subject;

    /// Jobs' counts of retries, by ID.
    type Jobs = BTreeMap<u64, u32>;

    fn put(cache: &WatchCache, truth: &mut Jobs, id: u64, retries: Option<u32>) {
        let update = retries.map(|retries| Update {
            resource: Resource::Job(v1::Job { id, retries, ..v1::Job::default() }),
            nodes: Vec::new(),
        });
        cache.put(vec![(update, Subject::Job(JobId(id)))]);
        match retries {
            Some(retries) => truth.insert(id, retries),
            None => truth.remove(&id),
        };
    }

    fn watcher(cache: &Arc<WatchCache>, token: &str) -> Watcher {
        let request = v1::WatchRequest { kinds: Vec::new(), resume_token: token.into() };
        Watcher::new(Arc::clone(cache), &request).unwrap()
    }

    fn apply(copy: &mut Jobs, message: &v1::WatchResponse) {
        copy.retain(|_, _| !message.start_over);
        for change in &message.changes {
            let Some(Resource::Job(job)) = &change.resource else { panic!("{change:?}") };
            match change.removed {
                true => copy.remove(&job.id),
                false => copy.insert(job.id, job.retries),
            };
        }
    }

    #[test]
    fn a_watcher_that_dawdles_and_reconnects_has_the_truth_whenever_it_is_current() {
        let cache = Arc::new(WatchCache::new(Epoch(1)));
        let (mut truth, mut copy, mut token) = (Jobs::new(), Jobs::new(), String::new());
        let mut seed = 7_u64;
        let mut below = |bound: u64| {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (seed >> 33) % bound
        };
        (0..1_000).for_each(|id| put(&cache, &mut truth, id, Some(0)));
        let (mut watching, mut currents, mut behind) = (watcher(&cache, ""), 0, 0);
        for _ in 0..300 {
            for _ in 0..below(600) {
                let retries = Some(below(4) as u32).filter(|&retries| retries > 0);
                put(&cache, &mut truth, below(1_000), retries);
            }
            if below(8) == 0 {
                watching = watcher(&cache, &token);
            }
            let message = watching.read();
            assert!(message.changes.len() <= MAX_MESSAGE_CHANGES);
            apply(&mut copy, &message);
            token = message.resume_token;
            if message.current {
                assert_eq!(copy, truth);
                assert_eq!(cache.count(ResourceKind::Job, 0), truth.len() as u64);
                currents += 1;
            } else {
                behind += 1;
            }
        }
        assert!(currents > 30 && behind > 30, "{currents} and {behind}");
    }

    #[test]
    fn a_watcher_starts_over_only_once_a_removal_that_it_missed_is_forgotten() {
        let cache = Arc::new(WatchCache::new(Epoch(1)));
        let (mut truth, mut copy) = (Jobs::new(), Jobs::new());
        (0..2).for_each(|id| put(&cache, &mut truth, id, Some(0)));
        let first = watcher(&cache, "").read();
        apply(&mut copy, &first);
        put(&cache, &mut truth, 0, None);
        for id in 2..=MAX_REMOVALS as u64 {
            put(&cache, &mut truth, id, Some(0));
            put(&cache, &mut truth, id, None);
        }
        assert!(!watcher(&cache, &first.resume_token).read().start_over);

        put(&cache, &mut truth, 2, Some(0));
        put(&cache, &mut truth, 2, None);
        let again = watcher(&cache, &first.resume_token).read();
        assert!(again.start_over && again.current && again.changes.len() == 1, "{again:?}");
        apply(&mut copy, &again);
        assert_eq!(copy, truth);
    }
}
