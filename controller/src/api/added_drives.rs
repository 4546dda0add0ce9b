//! Has agents open, erase and close drives. A call that is cut short at any point is safe to repeat.

use std::time::Duration;

use ballast_model::ids::DriveId;
use ballast_model::name::{DriveName, Name};
use ballast_proto::node::{CloseDrive, EraseDrive, question};
use ballast_proto::v1::{self, Formatting};
use futures::future::join_all;
use tokio::time::{Instant, sleep};
use tonic::Status;
use tracing::Instrument;

use super::error::bad_field;
use super::recovery::ask;
use super::{REPORT_POLL, drives, parse, parse_optional};
use crate::leader::{Event, Handle, Obstacle, Refusal};
use crate::state::intent::Retired;

const MAX_PATH_BYTES: usize = 4_096;
/// How long an agent has to report a drive that it has opened.
const ONLINE_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) async fn add(
    leader: &Handle,
    mut request: v1::AddDriveRequest,
) -> Result<v1::Drive, Status> {
    let name = check(&request)?;
    let expect = |reply| Event::ExpectDrive { name: name.clone(), reply };
    let expectation = leader.ask(expect).await?;
    if let Some(id) = expectation.known {
        if let Some(drive) = if_online(leader, id).await? {
            return Ok(drive);
        }
        // Device names change between boots, so the path may now lead to someone else's data.
        request.set_formatting(Formatting::Never);
    }
    let answer = ask(leader, &name.node, question::Kind::AddDrive(request)).await?;
    let id = answer.drive_id.parse().map_err(|_| {
        Refusal::Conflict(format!("the agent of node {} cannot add drives; upgrade it", name.node))
    })?;
    let deadline = Instant::now() + ONLINE_TIMEOUT;
    while Instant::now() < deadline {
        match if_online(leader, id).await {
            Ok(Some(drive)) => return Ok(drive),
            Ok(None) => sleep(REPORT_POLL).await,
            Err(refusal) => {
                // The cause of the refusal matters more than whether this works.
                let _ = close(leader, &name.node, id).await;
                return Err(refusal.into());
            }
        }
    }
    Err(Refusal::Unavailable(format!(
        "{name} was opened, and is not online after {ONLINE_TIMEOUT:?}; see the status's problems"
    ))
    .into())
}

fn check(request: &v1::AddDriveRequest) -> Result<DriveName, Status> {
    let name = parse("name", &request.name)?;
    parse_optional::<Name>("tier", &request.tier)?;
    parse_optional::<ballast_model::emulation::Profile>("emulation", &request.emulation)?;
    if !(1..=MAX_PATH_BYTES).contains(&request.path.len()) {
        return Err(bad_field("path", format!("a drive's path has 1 to {MAX_PATH_BYTES} bytes")));
    }
    let unknown =
        |_| bad_field("formatting", "the formatting must be never, if blank or overwrite");
    Formatting::try_from(request.formatting).map_err(unknown)?;
    Ok(name)
}

async fn if_online(leader: &Handle, id: DriveId) -> Result<Option<v1::Drive>, Refusal> {
    let drive =
        leader.read(move |state| match state.intent.drives().get(&id).map(|it| it.retired) {
            Some(None) => Ok(Some(drives::show(state, id)).filter(|drive| drive.online)),
            Some(Some(Retired::WithPages)) => Err(Refusal::Conflict(format!(
                "that is the drive {}, which was retired while it held pages, and may have \
                 their only copy; add another",
                state.intent.drive_name(id)
            ))),
            Some(Some(Retired::Empty)) | None => Ok(None),
        });
    drive.await
}

async fn close(leader: &Handle, node: &Name, id: DriveId) -> Result<(), Refusal> {
    let question = question::Kind::CloseDrive(CloseDrive { drive_id: id.to_string() });
    ask(leader, node, question).await.map(drop)
}

async fn erase(leader: &Handle, node: &Name, id: DriveId, close: bool) -> Result<(), Refusal> {
    let question = question::Kind::EraseDrive(EraseDrive { drive_id: id.to_string(), close });
    ask(leader, node, question).await.map(drop)
}

/// Erases the drives that are about to be retired, and returns those that go as they are. A drive
/// that is offline or failing must not hold up its own retirement.
pub(super) async fn erase_retiring(
    leader: &Handle,
    names: Vec<String>,
) -> Result<Vec<String>, Refusal> {
    let erase_one = async |text: String| {
        let Ok(name) = text.parse::<DriveName>() else { return Ok(Some(text)) };
        let node = name.node.clone();
        let shown = leader.read(move |state| {
            state.intent.find_drive(&name).map(|id| (id, drives::show(state, id)))
        });
        let (id, drive) = shown.await?;
        if !drive.online {
            return Ok(Some(text));
        }
        match erase(leader, &node, id, false).await {
            Err(Refusal::Blocked(Obstacle::AgentRefused, _)) if !drive.failing.is_empty() => {
                Ok(Some(text))
            }
            erased => erased.map(|()| None),
        }
    };
    let outcomes = join_all(names.into_iter().map(erase_one)).await;
    outcomes.into_iter().filter_map(Result::transpose).collect()
}

/// The agent erases and closes it first, because only the agent knows for certain that no slot is in use.
pub(super) async fn remove(leader: &Handle, name: DriveName) -> Result<(), Refusal> {
    let node = name.node.clone();
    let (id, is_open) = leader.ask(|reply| Event::CheckRemoval { name, reply }).await?;
    let leader = leader.clone();
    let steps = async move {
        if is_open {
            erase(&leader, &node, id, true).await?;
        }
        leader.ask(|reply| Event::RemoveDrive { id, reply }).await
    };
    // A caller that hangs up between the two steps must not leave a closed drive in the cluster.
    let outcome = tokio::spawn(steps.in_current_span()).await;
    outcome.unwrap_or_else(|error| Err(Refusal::Internal(error.to_string())))
}
