//! One problem, and a bounded list of them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use ballast_model::ids::JobId;
use ballast_model::name::{DriveName, Name};

/// The most problems of one kind and severity that are listed. One more stands for the rest.
const MAX_OF_A_KIND: usize = 20;
/// The most volumes that a problem names.
const MAX_NAMED_VOLUMES: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Severity {
    /// Nothing has gone wrong, so it fails no check and raises no alert.
    Info,
    /// Volumes are less safe than they should be, or will be harmed if nothing is done.
    Warning,
    /// Requests fail or data is lost, or that is about to happen.
    Critical,
}

impl Severity {
    pub const ALL: [Self; 3] = [Self::Info, Self::Warning, Self::Critical];

    pub fn critical_if(is_critical: bool) -> Self {
        if is_critical { Self::Critical } else { Self::Warning }
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Info => "info",
            Self::Warning => "warning",
            Self::Critical => "critical",
        }
    }
}

macro_rules! kinds {
    ($($kind:ident),+ $(,)?) => {
        /// The names are public, and `docs/reference/problems.md` explains each. Within a severity,
        /// problems are listed in this order, which puts causes before their effects.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Kind {
            $($kind),+
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$kind),+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => stringify!($kind)),+
                }
            }
        }
    };
}

kinds! {
    StoreUnwritable,
    StoreFaulty,
    AgentRefused,
    CertificateExpiring,
    NodeOffline,
    PeerUnreachable,
    PageMapsMissing,
    DriveRefused,
    DriveMissing,
    DriveFailing,
    DriveUnbacked,
    SpaceLow,
    TierFillsSoon,
    Overcommitted,
    VolumeLost,
    PagesLost,
    VolumeStranded,
    VolumesUnavailable,
    RebuildsHeldUp,
    VolumesDegraded,
    PagesInMemory,
    VolumeKept,
    VolumeUnknown,
    DrainBlocked,
    RelocationBlocked,
    JobStuck,
    PlanningFailed,
    ClockSkewed,
    MixedVersions,
    SingleNode,
}

/// What has a problem. With the kind, it identifies the problem for as long as that lasts.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum About {
    Cluster,
    Node(Name),
    Drive(DriveName),
    Volume(Name),
    Job(JobId),
    /// Anything else in a few words, such as "tier ssd".
    Other(String),
}

impl About {
    pub fn drive(node: &Name, drive: &Name) -> Self {
        Self::Drive(DriveName { node: node.clone(), drive: drive.clone() })
    }
}

impl fmt::Display for About {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cluster => f.write_str("cluster"),
            Self::Node(name) => write!(f, "node {name}"),
            Self::Drive(name) => write!(f, "drive {name}"),
            Self::Volume(name) => write!(f, "volume {name}"),
            Self::Job(id) => write!(f, "job {id}"),
            Self::Other(words) => f.write_str(words),
        }
    }
}

/// The number of some volumes, and the first few of their names.
#[derive(Debug, Clone, Default)]
pub(crate) struct VolumeSample {
    pub names: Vec<Name>,
    pub count: u32,
}

impl VolumeSample {
    pub fn add(&mut self, name: &Name) {
        self.count += 1;
        if self.names.len() < MAX_NAMED_VOLUMES {
            self.names.push(name.clone());
        }
    }

    /// "1 volume is" or "2 volumes are".
    pub fn with_verb(&self, singular: &str, plural: &str) -> String {
        match self.count {
            1 => format!("1 volume {singular}"),
            count => format!("{count} volumes {plural}"),
        }
    }
}

impl<'a> FromIterator<&'a Name> for VolumeSample {
    fn from_iter<T: IntoIterator<Item = &'a Name>>(names: T) -> Self {
        let mut sample = Self::default();
        names.into_iter().for_each(|name| sample.add(name));
        sample
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Problem {
    pub kind: Kind,
    pub severity: Severity,
    pub about: About,
    /// What is wrong, and why.
    pub summary: String,
    /// What to do, with commands between backquotes.
    pub remedy: String,
    /// `None` stands for the volumes that use the node, the drive or the cluster that it is about.
    pub volumes: Option<VolumeSample>,
    /// `None` stands for the first command in the remedy.
    command: Option<String>,
}

impl Problem {
    pub fn new(
        kind: Kind,
        severity: Severity,
        about: About,
        summary: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        let volumes = match &about {
            About::Volume(name) => Some(VolumeSample::from_iter([name])),
            _ => None,
        };
        let (summary, remedy) = (summary.into(), remedy.into());
        Self { kind, severity, about, summary, remedy, volumes, command: None }
    }

    /// The problem of an error message, in which any advice follows the first semicolon.
    pub fn of_message(kind: Kind, severity: Severity, about: About, message: &str) -> Self {
        let (summary, remedy) = message.split_once("; ").unwrap_or((message, ""));
        Self::new(kind, severity, about, summary, remedy)
    }

    pub fn affecting(self, volumes: VolumeSample) -> Self {
        Self { volumes: Some(volumes), ..self }
    }

    pub fn rated(self, severity: Severity) -> Self {
        Self { severity, ..self }
    }

    /// Names the command to begin with, if that is not the first in the remedy.
    pub fn helped_by(self, command: impl Into<String>) -> Self {
        Self { command: Some(command.into()), ..self }
    }

    /// Where no command of Ballast's helps, this is the one that shows the log of the daemon at fault.
    pub fn command(&self) -> &str {
        let log = match self.about {
            About::Node(_) | About::Drive(_) => "journalctl -u ballast-agent",
            _ => "journalctl -u ballast-controller",
        };
        self.command.as_deref().or_else(|| self.remedy.split('`').nth(1)).unwrap_or(log)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.remedy.as_str() {
            "" => f.write_str(&self.summary),
            remedy => write!(f, "{}; {remedy}", self.summary),
        }
    }
}

/// Problems with the most severe first. Its size is bounded however many are added.
#[derive(Debug, Clone, Default)]
pub(super) struct List(BTreeMap<(Reverse<Severity>, Kind), Group>);

#[derive(Debug, Clone, Default)]
struct Group {
    listed: Vec<Problem>,
    unlisted: u32,
    /// The volumes that unlisted problems are about.
    volumes: VolumeSample,
}

impl Extend<Problem> for List {
    fn extend<T: IntoIterator<Item = Problem>>(&mut self, problems: T) {
        for problem in problems {
            let group = self.0.entry((Reverse(problem.severity), problem.kind)).or_default();
            if group.listed.len() < MAX_OF_A_KIND {
                group.listed.push(problem);
                continue;
            }
            group.unlisted += 1;
            if let About::Volume(name) = &problem.about {
                group.volumes.add(name);
            }
        }
    }
}

impl List {
    pub fn finish(self) -> impl Iterator<Item = Problem> {
        self.0.into_iter().flat_map(|((Reverse(severity), kind), group)| {
            let Group { listed, unlisted, volumes } = group;
            let rest = (unlisted > 0).then(|| {
                let about = About::Other(format!("further {} problems", severity.word()));
                let summary = format!("the list leaves out {unlisted} more of this kind");
                let remedy = "mend those that are listed, and run `ballast status` again";
                Problem::new(kind, severity, about, summary, remedy).affecting(volumes)
            });
            listed.into_iter().chain(rest)
        })
    }
}
