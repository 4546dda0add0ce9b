//! The rule that picks a drive's next request.
//!
//! Host requests go first. A copy starts only while the drive has a place that no host request
//! wants, and is never pre-empted, so a host request waits for one chunk at most. This is the
//! head-of-line scheduling of Akutsu, Yamamoto, Ohira and Eguchi (Hitachi, 2013).
//!
//! A drive that stays saturated would starve the very copy that relieves it, so copies then get
//! a small share. They get none during a burst, where it would only lengthen the backlog.
//!
//! Times are durations since any fixed start.

use std::collections::VecDeque;
use std::time::Duration;

use crate::drive_model::DriveModel;

/// The most requests that are ever on one drive.
pub const MAX_DEPTH: usize = 128;

/// The most copies that are on one drive at once, however parallel it is.
const MAX_COPIES: usize = 4;

/// How long host requests must fill a drive without a break before it counts as saturated.
const LASTING: Duration = Duration::from_secs(2);

/// The fraction of a saturated drive's time that copies get.
pub(crate) const GUARANTEED_SHARE: f64 = 0.1;

/// The order in which host requests and copies are served.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Discipline {
    /// Copies yield to host requests.
    #[default]
    HostFirst,
    /// Everything is served in order of arrival.
    Fcfs,
}

/// Which of a drive's two queues a request is in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    /// A host waits for it.
    Host,
    /// It moves a page in the background.
    Copy,
}

/// How many requests a drive takes at once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Width {
    parallelism: usize,
    depth: usize,
}

impl Width {
    /// How much work waits on the device itself, so that it does not idle between wake-ups and
    /// so that the learner sees whether it could do more.
    const BACKLOG_SECONDS: f64 = 0.004;

    /// A drive that is given just the requests that it serves at once.
    pub fn exactly(parallelism: usize) -> Self {
        let parallelism = parallelism.clamp(1, MAX_DEPTH);
        Self { parallelism, depth: parallelism }
    }

    /// The width that keeps a drive busy: two requests on an HDD, [`MAX_DEPTH`] on an NVMe drive.
    pub fn of(model: &DriveModel) -> Self {
        let read = &model.read;
        let parallelism = (read.parallelism.round() as usize).clamp(1, MAX_DEPTH - 1);
        let backlog = Self::BACKLOG_SECONDS * read.parallelism / read.overhead_seconds;
        Self {
            parallelism,
            depth: parallelism + (backlog as usize).clamp(1, MAX_DEPTH - parallelism),
        }
    }
}

#[derive(Debug)]
struct Waiting<T> {
    ticket: u64,
    /// For a copy, the time for which it takes the whole drive.
    cost: Duration,
    request: T,
}

/// The requests that wait for a drive, and a count of those on it.
#[derive(Debug)]
pub struct DriveQueue<T> {
    discipline: Discipline,
    width: Width,
    hosts: VecDeque<Waiting<T>>,
    copies: VecDeque<Waiting<T>>,
    next_ticket: u64,
    hosts_on_drive: usize,
    copies_on_drive: usize,
    /// Since when host requests alone have been enough to fill the drive.
    full_since: Option<Duration>,
    /// When the guaranteed share has paid for the last copy.
    share_due: Duration,
}

impl<T> DriveQueue<T> {
    /// An empty queue for an idle drive.
    pub fn new(discipline: Discipline, width: Width) -> Self {
        Self {
            discipline,
            width,
            hosts: VecDeque::new(),
            copies: VecDeque::new(),
            next_ticket: 0,
            hosts_on_drive: 0,
            copies_on_drive: 0,
            full_since: None,
            share_due: Duration::ZERO,
        }
    }

    /// Applies to the requests that wait too.
    pub fn set_discipline(&mut self, discipline: Discipline) {
        self.discipline = discipline;
    }

    /// Follows a change in what is known of the drive.
    pub fn set_width(&mut self, now: Duration, width: Width) {
        self.width = width;
        self.note_demand(now);
    }

    /// Queues a host request.
    pub fn push_host(&mut self, now: Duration, request: T) {
        self.next_ticket += 1;
        self.hosts.push_back(Waiting { ticket: self.next_ticket, cost: Duration::ZERO, request });
        self.note_demand(now);
    }

    /// Queues a copy whose service time, divided by the drive's parallelism, is about `cost`.
    pub fn push_copy(&mut self, cost: Duration, request: T) {
        self.next_ticket += 1;
        self.copies.push_back(Waiting { ticket: self.next_ticket, cost, request });
    }

    /// Takes back a request that is still waiting.
    pub fn withdraw(&mut self, now: Duration, priority: Priority, request: &T)
    where
        T: PartialEq,
    {
        let queue = match priority {
            Priority::Host => &mut self.hosts,
            Priority::Copy => &mut self.copies,
        };
        if let Some(position) = queue.iter().position(|waiting| waiting.request == *request) {
            queue.remove(position);
        }
        self.note_demand(now);
    }

    /// A request to start now, if any. It counts as on the drive until [`Self::finish`].
    ///
    /// Call it until it returns `None` after every push and finish. No timer is needed.
    pub fn pop(&mut self, now: Duration) -> Option<T> {
        if self.on_drive() >= self.width.depth {
            return None;
        }
        if self.copy_is_next(now) {
            let copy = self.copies.pop_front()?;
            self.copies_on_drive += 1;
            self.share_due = now + copy.cost.div_f64(GUARANTEED_SHARE);
            return Some(copy.request);
        }
        let host = self.hosts.pop_front()?;
        self.hosts_on_drive += 1;
        Some(host.request)
    }

    /// Notes that a request from [`Self::pop`] has left the drive.
    pub fn finish(&mut self, now: Duration, priority: Priority) {
        match priority {
            Priority::Host => self.hosts_on_drive -= 1,
            Priority::Copy => self.copies_on_drive -= 1,
        }
        self.note_demand(now);
    }

    /// How many copies wait.
    pub fn waiting_copies(&self) -> usize {
        self.copies.len()
    }

    /// How many requests are on the drive.
    pub fn on_drive(&self) -> usize {
        self.hosts_on_drive + self.copies_on_drive
    }

    /// Whether host requests have filled the drive for seconds without a break.
    pub fn saturated(&self, now: Duration) -> bool {
        self.full_since.is_some_and(|since| now >= since + LASTING)
    }

    fn copy_is_next(&self, now: Duration) -> bool {
        let Some(copy) = self.copies.front() else { return false };
        if self.copies_on_drive >= MAX_COPIES {
            return false;
        }
        match self.discipline {
            Discipline::Fcfs => self.hosts.front().is_none_or(|host| copy.ticket < host.ticket),
            Discipline::HostFirst => {
                let spare_place = self.hosts.is_empty() && self.on_drive() < self.width.parallelism;
                let owed = self.saturated(now) && self.copies_on_drive == 0;
                spare_place || (owed && now >= self.share_due)
            }
        }
    }

    fn note_demand(&mut self, now: Duration) {
        let full = self.hosts.len() + self.hosts_on_drive >= self.width.parallelism;
        self.full_since = if full { self.full_since.or(Some(now)) } else { None };
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::emulation::Profile;

    const HOST: Duration = Duration::from_micros(190);
    const COPY: Duration = Duration::from_micros(2670);

    /// Serves host requests on one server while another copy is always waiting. Returns the mean
    /// host response in milliseconds, and when each copy began.
    fn serve(discipline: Discipline, arrivals: &[Duration]) -> (f64, Vec<Duration>) {
        let mut queue = DriveQueue::new(discipline, Width::exactly(1));
        let mut arriving = arrivals.iter().copied().peekable();
        let (mut now, mut served, mut response, mut copies) =
            (Duration::ZERO, 0, Duration::ZERO, Vec::new());
        queue.push_copy(COPY, None);
        while served < arrivals.len() {
            let request = queue.pop(now).unwrap();
            let began = now;
            now += if request.is_some() { HOST } else { COPY };
            while let Some(arrival) = arriving.next_if(|&arrival| arrival <= now) {
                queue.push_host(arrival, Some(arrival));
            }
            if let Some(arrival) = request {
                queue.finish(now, Priority::Host);
                response += now - arrival;
                served += 1;
            } else {
                queue.finish(now, Priority::Copy);
                queue.push_copy(COPY, None);
                copies.push(began);
            }
        }
        (response.as_secs_f64() * 1e3 / served as f64, copies)
    }

    fn poisson(utilization: f64, count: usize) -> Vec<Duration> {
        let (mut random, mut now) = (SmallRng::seed_from_u64(1), Duration::ZERO);
        let next = |_| {
            now += HOST.mul_f64(-(1.0 - random.random::<f64>()).ln() / utilization);
            now
        };
        (0..count).map(next).collect()
    }

    #[test]
    fn host_first_matches_the_head_of_line_formula() {
        let (mean_ms, _) = serve(Discipline::HostFirst, &poisson(0.5, 100_000));
        assert!((mean_ms / 1.62 - 1.0).abs() < 0.03, "{mean_ms}");
    }

    #[test]
    fn fcfs_serves_in_order_of_arrival() {
        let mut queue = DriveQueue::new(Discipline::Fcfs, Width::exactly(8));
        queue.push_host(Duration::ZERO, 1);
        queue.push_copy(COPY, 2);
        queue.push_host(Duration::ZERO, 3);
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| queue.pop(Duration::ZERO))), [1, 2, 3]);
    }

    #[test]
    fn copies_get_nothing_during_a_burst_and_a_tenth_under_lasting_saturation() {
        let (_, copies) = serve(Discipline::HostFirst, &poisson(2.0, 60_000));
        let between = |from, to| {
            let range = Duration::from_millis(from)..Duration::from_millis(to);
            copies.iter().filter(|began| range.contains(began)).count() as f64
        };
        assert_eq!(between(1, 2000), 0.0);
        let share = between(2000, 12_000) * COPY.as_secs_f64() / 10.0;
        assert!((0.095..=0.101).contains(&share), "{share}");
    }

    #[test]
    fn a_break_in_demand_ends_saturation() {
        let mut queue = DriveQueue::new(Discipline::HostFirst, Width::exactly(1));
        queue.push_host(Duration::ZERO, 1);
        assert!(!queue.saturated(LASTING / 2) && queue.saturated(LASTING));
        queue.withdraw(LASTING, Priority::Host, &1);
        queue.push_host(LASTING, 2);
        assert!(!queue.saturated(LASTING));
        assert_eq!(queue.pop(LASTING), Some(2));
    }

    #[test]
    fn a_copy_never_waits_on_the_device_where_hosts_could_not_overtake_it() {
        let mut queue = DriveQueue::new(Discipline::HostFirst, Width::of(&Profile::HDD.model()));
        let now = Duration::ZERO;
        queue.push_copy(COPY, "copy");
        queue.push_host(now, "host");
        assert_eq!((queue.pop(now), queue.pop(now)), (Some("host"), None));
        queue.finish(now, Priority::Host);
        assert_eq!(queue.pop(now), Some("copy"));
    }

    #[test]
    fn a_parallel_drive_takes_many_host_requests_but_few_copies() {
        let started = |profile: Profile, copies: bool| {
            let mut queue = DriveQueue::new(Discipline::HostFirst, Width::of(&profile.model()));
            for _ in 0..1000 {
                if copies { queue.push_copy(COPY, ()) } else { queue.push_host(Duration::ZERO, ()) }
            }
            std::iter::from_fn(|| queue.pop(Duration::ZERO)).count()
        };
        assert_eq!((started(Profile::HDD, false), started(Profile::HDD, true)), (2, 1));
        assert_eq!((started(Profile::NVME, false), started(Profile::NVME, true)), (128, 4));
    }
}
