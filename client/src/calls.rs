//! The calls of `ballast.v1`, and its lists read to their end. `proto/` says what each call does.

use ballast_proto::v1;
use tonic::Status;

use crate::{Client, Error};

/// The most items that the API returns at once.
pub const MAX_PAGE_SIZE: u32 = 1000;
/// The status of a large cluster passes gRPC's default of 4 MiB.
const MAX_RESPONSE_BYTES: usize = 64 << 20;

macro_rules! calls {
    ($($module:ident::$service:ident { $($call:ident($request:ident) -> $response:ident;)+ })+) => {
        impl Client {$($(
            #[doc = concat!("Sends a [`v1::", stringify!($request), "`].")]
            pub async fn $call(&self, message: v1::$request) -> Result<v1::$response, Error> {
                self.call(|channel| {
                    let mut request = (self.new_request)().map(|()| Clone::clone(&message));
                    // By this the controller tells a call that took too long from one called off.
                    request.set_timeout(self.timeout);
                    let mut service = v1::$module::$service::new(channel)
                        .max_decoding_message_size(MAX_RESPONSE_BYTES);
                    async move { service.$call(request).await }
                })
                .await
            }
        )+)+}
    };
}

calls! {
    cluster_service_client::ClusterServiceClient {
        get_status(GetStatusRequest) -> GetStatusResponse;
        get_load_history(GetLoadHistoryRequest) -> GetLoadHistoryResponse;
        list_nodes(ListNodesRequest) -> ListNodesResponse;
        get_policy(GetPolicyRequest) -> GetPolicyResponse;
        update_policy(UpdatePolicyRequest) -> UpdatePolicyResponse;
    }
    drive_service_client::DriveServiceClient {
        list_drives(ListDrivesRequest) -> ListDrivesResponse;
        get_drive(GetDriveRequest) -> GetDriveResponse;
        add_drive(AddDriveRequest) -> AddDriveResponse;
        remove_drive(RemoveDriveRequest) -> RemoveDriveResponse;
        drain_drive(DrainDriveRequest) -> DrainDriveResponse;
        undrain_drive(UndrainDriveRequest) -> UndrainDriveResponse;
    }
    job_service_client::JobServiceClient {
        list_jobs(ListJobsRequest) -> ListJobsResponse;
        get_job(GetJobRequest) -> GetJobResponse;
        cancel_job(CancelJobRequest) -> CancelJobResponse;
    }
    maintenance_service_client::MaintenanceServiceClient {
        get_node(GetNodeRequest) -> GetNodeResponse;
        drain_node(DrainNodeRequest) -> DrainNodeResponse;
        undrain_node(UndrainNodeRequest) -> UndrainNodeResponse;
        hold_node(HoldNodeRequest) -> HoldNodeResponse;
        check_stop(CheckStopRequest) -> CheckStopResponse;
    }
    plan_service_client::PlanServiceClient {
        list_plans(ListPlansRequest) -> ListPlansResponse;
        get_plan(GetPlanRequest) -> GetPlanResponse;
        list_plan_steps(ListPlanStepsRequest) -> ListPlanStepsResponse;
        approve_plan(ApprovePlanRequest) -> ApprovePlanResponse;
        cancel_plan(CancelPlanRequest) -> CancelPlanResponse;
    }
    recovery_service_client::RecoveryServiceClient {
        check(CheckRequest) -> CheckResponse;
        recover_node(RecoverNodeRequest) -> RecoverNodeResponse;
        recover_volume(RecoverVolumeRequest) -> RecoverVolumeResponse;
        recover_controller(RecoverControllerRequest) -> RecoverControllerResponse;
        retire_node(RetireNodeRequest) -> RetireNodeResponse;
        retire_drive(RetireDriveRequest) -> RetireDriveResponse;
        accept_drive(AcceptDriveRequest) -> AcceptDriveResponse;
        clear_drive(ClearDriveRequest) -> ClearDriveResponse;
    }
    snapshot_service_client::SnapshotServiceClient {
        compute_plan(ComputePlanRequest) -> ComputePlanResponse;
        what_if(WhatIfRequest) -> WhatIfResponse;
    }
    volume_service_client::VolumeServiceClient {
        list_volumes(ListVolumesRequest) -> ListVolumesResponse;
        get_volume(GetVolumeRequest) -> GetVolumeResponse;
        get_volume_heat(GetVolumeHeatRequest) -> GetVolumeHeatResponse;
        create_volume(CreateVolumeRequest) -> CreateVolumeResponse;
        resize_volume(ResizeVolumeRequest) -> ResizeVolumeResponse;
        delete_volume(DeleteVolumeRequest) -> DeleteVolumeResponse;
        find_volume_clients(FindVolumeClientsRequest) -> FindVolumeClientsResponse;
        update_volume(UpdateVolumeRequest) -> UpdateVolumeResponse;
        rename_volume(RenameVolumeRequest) -> RenameVolumeResponse;
        protect_volumes(ProtectVolumesRequest) -> ProtectVolumesResponse;
        force_primary(ForcePrimaryRequest) -> ForcePrimaryResponse;
        pin_volume(PinVolumeRequest) -> PinVolumeResponse;
        unpin_volume(UnpinVolumeRequest) -> UnpinVolumeResponse;
        update_volume_access(UpdateVolumeAccessRequest) -> UpdateVolumeAccessResponse;
        attach_volume(AttachVolumeRequest) -> AttachVolumeResponse;
        detach_volume(DetachVolumeRequest) -> DetachVolumeResponse;
        move_volume(MoveVolumeRequest) -> MoveVolumeResponse;
    }
}

macro_rules! lists {
    ($($name:ident: $call:ident($request:ident).$items:ident -> $item:ident;)+) => {
        impl Client {$(
            /// Fetches pages until the list ends or has `limit` items.
            pub async fn $name<T: From<v1::$item>>(
                &self,
                mut request: v1::$request,
                limit: Option<usize>,
            ) -> Result<Vec<T>, Error> {
                let (mut items, limit) = (Vec::new(), limit.unwrap_or(usize::MAX));
                for _ in 0..self.max_pages {
                    request.page_size = (limit - items.len()).min(MAX_PAGE_SIZE as usize) as u32;
                    if request.page_size == 0 {
                        return Ok(items);
                    }
                    let page = self.$call(request.clone()).await?;
                    items.extend(page.$items.into_iter().map(T::from).take(limit - items.len()));
                    request.page_token = page.next_page_token;
                    if request.page_token.is_empty() {
                        return Ok(items);
                    }
                }
                let cause = format!("the {} fill over {} pages", stringify!($items), self.max_pages);
                Err(Status::resource_exhausted(cause).into())
            }
        )+}
    };
}

lists! {
    all_drives: list_drives(ListDrivesRequest).drives -> Drive;
    all_jobs: list_jobs(ListJobsRequest).jobs -> Job;
    all_nodes: list_nodes(ListNodesRequest).nodes -> Node;
    all_plans: list_plans(ListPlansRequest).plans -> Plan;
    all_volumes: list_volumes(ListVolumesRequest).volumes -> Volume;
}
