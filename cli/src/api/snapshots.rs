//! The calls that show what the planner sees and concludes.

use anyhow::Result;
use ballast_proto::v1;
use ballast_proto::v1::snapshot_service_client::SnapshotServiceClient as Snapshots;
use tonic::{Response, Status};

use super::{Api, present};
use crate::snapshot_file::MAX_SNAPSHOT_BYTES;
use crate::view::computed_plan::{ComputedPlan, Departures};
use crate::view::plan::Round;
use crate::view::what_if::WhatIf;

impl Api {
    /// The snapshot's JSON. A stream that breaks starts over, so it is always of one moment.
    pub async fn snapshot(&self) -> Result<Vec<u8>> {
        let whole = |channel| async move {
            let response =
                Snapshots::new(channel).export_snapshot(v1::ExportSnapshotRequest {}).await;
            let (mut pieces, mut json) = (response?.into_inner(), Vec::new());
            while let Some(piece) = pieces.message().await? {
                json.extend(piece.json);
                if json.len() as u64 > MAX_SNAPSHOT_BYTES.0 {
                    let cause = format!("the snapshot is larger than {MAX_SNAPSHOT_BYTES}");
                    return Err(Status::resource_exhausted(cause));
                }
            }
            Ok(Response::new(json))
        };
        Ok(self.client.call(whole).await?)
    }

    pub async fn compute_plan(&self, departures: Departures) -> Result<ComputedPlan> {
        Ok(self.client.compute_plan(v1::ComputePlanRequest::from(departures)).await?.into())
    }

    pub async fn what_if(&self, request: v1::WhatIfRequest) -> Result<WhatIf> {
        Ok(self.client.what_if(request).await?.into())
    }

    pub async fn last_round(&self) -> Result<Round> {
        let request = v1::ListPlansRequest { page_size: 1, ..Default::default() };
        present(self.client.list_plans(request).await?.last_round)
    }
}
