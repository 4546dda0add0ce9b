//! The requests that the reconcilers make to Kubernetes.
//!
//! Each has a deadline. Each write names the version that it was decided from, and fails with
//! [`Error::Outdated`] if there is a later one, so a lagging watch causes no wrong write.

use std::fmt::Debug;
use std::time::Duration;

use ballast_telemetry::explain;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::core::object::HasStatus;
use kube::{Api, Client, CustomResourceExt, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::Error;
use crate::conditions::{Finding, MAX_MESSAGE_BYTES, Verdict, clip};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// Who writes, in Events and in `managedFields`.
const REPORTER: &str = "ballast.io/controller";
const MAX_INSTANCE_BYTES: usize = 128;
/// Where kubectl looks for the Events of resources that have no namespace.
const EVENT_NAMESPACE: &str = "default";

/// One of Ballast's kinds of resource.
pub(crate) trait Kind:
    Resource<DynamicType = ()>
    + CustomResourceExt
    + HasStatus<Status: Serialize + PartialEq + Sync>
    + Clone
    + Debug
    + Serialize
    + DeserializeOwned
    + Send
    + Sync
    + 'static
{
}

/// The calls about the resources of one kind.
#[derive(Clone)]
pub(crate) struct KubeApi<K> {
    api: Api<K>,
    client: Client,
    recorder: Recorder,
}

/// Records Events about objects that have no namespace.
#[derive(Clone)]
pub(crate) struct Recorder {
    events: Api<Event>,
    instance: String,
}

/// What an Event says.
pub(crate) struct Notice {
    pub regarding: ObjectReference,
    pub is_warning: bool,
    pub reason: String,
    pub note: String,
}

async fn with_timeout<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    let answer = tokio::time::timeout(REQUEST_TIMEOUT, request).await;
    Ok(answer.map_err(|_| Error::Timeout(REQUEST_TIMEOUT))??)
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(REPORTER.to_owned()), ..PatchParams::default() }
}

fn post_params() -> PostParams {
    PostParams { field_manager: Some(REPORTER.to_owned()), ..PostParams::default() }
}

impl<K: Kind> KubeApi<K> {
    /// `instance` names this controller in Events.
    pub fn new(client: &Client, instance: &str) -> Self {
        let recorder = Recorder::new(client, instance);
        Self { api: Api::all(client.clone()), client: client.clone(), recorder }
    }

    pub fn api(&self) -> Api<K> {
        self.api.clone()
    }

    /// Fails unless this is still what the resource says. It comes before a change to Ballast.
    pub async fn confirm(&self, resource: &K) -> Result<(), Error> {
        let now = with_timeout(self.api.get_metadata_opt(&resource.name_any())).await?;
        match now {
            Some(now) if now.metadata.resource_version == resource.resource_version() => Ok(()),
            _ => Err(Error::Outdated),
        }
    }

    /// Whether the kind's definition is being deleted, and every resource with it.
    pub async fn is_being_uninstalled(&self) -> Result<bool, Error> {
        let definitions = Api::<CustomResourceDefinition>::all(self.client.clone());
        let definition = with_timeout(definitions.get_metadata_opt(K::crd_name())).await?;
        Ok(definition.is_none_or(|it| it.metadata.deletion_timestamp.is_some()))
    }

    pub async fn create(&self, resource: &K) -> Result<K, Error> {
        with_timeout(self.api.create(&post_params(), resource)).await
    }

    pub async fn delete(&self, resource: &K) -> Result<(), Error> {
        let preconditions =
            Preconditions { uid: resource.uid(), resource_version: resource.resource_version() };
        let params = DeleteParams { preconditions: Some(preconditions), ..Default::default() };
        with_timeout(self.api.delete_opt(&resource.name_any(), &params)).await.map(drop)
    }

    /// Merges `metadata` into the resource's own.
    pub async fn patch_metadata(&self, resource: &K, mut metadata: Value) -> Result<K, Error> {
        metadata["resourceVersion"] = json!(resource.resource_version());
        let patch = Patch::Merge(json!({ "metadata": metadata }));
        with_timeout(self.api.patch(&resource.name_any(), &patch_params(), &patch)).await
    }

    /// Replaces the status, unless it is the same.
    pub async fn write_status(&self, resource: &K, status: &K::Status) -> Result<K, Error> {
        if resource.status() == Some(status) {
            return Ok(resource.clone());
        }
        let patch = Patch::Merge(json!({
            "metadata": { "resourceVersion": resource.resource_version() },
            "status": replacement(&json!(resource.status()), json!(status)),
        }));
        with_timeout(self.api.patch_status(&resource.name_any(), &patch_params(), &patch)).await
    }

    /// Records an Event for each finding that the conditions `old` did not tell of.
    pub async fn announce(&self, resource: &K, old: &[Condition], findings: &[Finding]) {
        for finding in findings {
            if finding.is_new(old, resource.meta().generation) {
                self.record(resource, finding).await;
            }
        }
    }

    /// Records an Event. Nothing depends on one, so a failure is only logged.
    pub async fn record(&self, resource: &K, finding: &Finding) {
        let (kind, name) = (K::kind(&()), resource.name_any());
        tracing::info!(%kind, name, reason = finding.reason, "{}", finding.message);
        let notice = Notice {
            regarding: resource.object_ref(&()),
            is_warning: finding.verdict == Verdict::Warns,
            reason: finding.reason.to_owned(),
            note: finding.message.clone(),
        };
        if let Err(error) = self.recorder.record(notice).await {
            tracing::warn!(%kind, name, "cannot record an Event: {}", explain(&error));
        }
    }
}

impl Recorder {
    /// `instance` names this controller in Events.
    pub fn new(client: &Client, instance: &str) -> Self {
        let events = Api::namespaced(client.clone(), EVENT_NAMESPACE);
        Self { events, instance: clip(instance, MAX_INSTANCE_BYTES) }
    }

    pub async fn record(&self, notice: Notice) -> Result<(), Error> {
        let kind = notice.regarding.kind.as_deref().unwrap_or_default().to_lowercase();
        // kube's recorder would count a second cause as a repeat of the first, and drop its note.
        let event = Event {
            metadata: ObjectMeta { generate_name: Some(format!("{kind}-")), ..Default::default() },
            event_time: Some(MicroTime(Timestamp::now())),
            regarding: Some(notice.regarding),
            type_: Some(if notice.is_warning { "Warning" } else { "Normal" }.into()),
            action: Some("Reconcile".to_owned()),
            reason: Some(notice.reason),
            note: Some(clip(&notice.note, MAX_MESSAGE_BYTES)),
            reporting_controller: Some(REPORTER.to_owned()),
            reporting_instance: Some(self.instance.clone()),
            ..Event::default()
        };
        with_timeout(self.events.create(&post_params(), &event)).await.map(drop)
    }
}

/// The merge patch that turns `old` into `new`: `new`, with a null for each key that goes.
fn replacement(old: &Value, mut new: Value) -> Value {
    if let (Some(old), Some(new)) = (old.as_object(), new.as_object_mut()) {
        for (key, old) in old {
            let value = new.entry(key).or_insert(Value::Null);
            *value = replacement(old, value.take());
        }
    }
    new
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_status_removes_what_it_lacks_at_any_depth() {
        let old = json!({ "drain": { "left": 1, "why": "full" }, "used": 2, "steps": [1, 2] });
        let new = json!({ "drain": { "left": 0 }, "steps": [3], "id": "a" });
        assert_eq!(
            replacement(&old, new),
            json!({ "drain": { "left": 0, "why": null }, "used": null, "steps": [3], "id": "a" })
        );
    }
}
