//! An API server with deploy/base applied, and controllers that use its ServiceAccount.

use std::fs;

use ballast_integration::kubernetes::ApiServer;
use ballast_integration::{Cluster, Output, Sandbox, eventually, in_checkout, text};
use serde_json::{Value, json};

/// The directory of the sandbox from which agents may add drives.
pub const DISKS: &str = "disks";

pub struct Site {
    pub server: ApiServer,
    pub cluster: Cluster,
}

impl Site {
    pub fn start(controllers: usize) -> Self {
        let sandbox = Sandbox::default();
        fs::create_dir(sandbox.path(DISKS)).unwrap();
        let server = ApiServer::start(&sandbox);
        let base = in_checkout("deploy/base");
        server.kubectl(&sandbox, &["apply", "-k", base.to_str().unwrap()]).success();
        server
            .kubectl(&sandbox, &["wait", "--for=condition=Established", "crd", "--all"])
            .success();

        let token = server.token(&sandbox, "ballast-system", "ballast-controller");
        let kubeconfig = server.kubeconfig_for(&sandbox, &token);
        let sandbox = sandbox.with_variables(&[("KUBECONFIG", kubeconfig.to_str().unwrap())]);
        let flags = match controllers {
            1 => "--kubernetes --data-dir c1".to_owned(),
            _ => format!("--kubernetes --etcd {}", server.etcd_url()),
        };
        Self { server, cluster: Cluster::of(sandbox, None, &vec![&*flags; controllers], 0) }
    }

    /// Runs kubectl with a line that is split at spaces.
    #[track_caller]
    pub fn kubectl(&self, line: &str) -> Output {
        self.server.kubectl(&self.cluster.sandbox, &line.split(' ').collect::<Vec<_>>())
    }

    #[track_caller]
    pub fn try_apply(&self, kind: &str, metadata: Value, spec: Value) -> Output {
        let resource = json!({
            "apiVersion": "ballast.io/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec,
        });
        self.cluster.sandbox.write("resource.json", resource.to_string());
        self.kubectl("apply -f resource.json")
    }

    #[track_caller]
    pub fn apply(&self, kind: &str, name: &str, spec: Value) {
        self.try_apply(kind, json!({ "name": name }), spec).success();
    }

    /// Merges `spec` into that of a resource, which is KIND/NAME here and below.
    #[track_caller]
    pub fn patch(&self, resource: &str, spec: Value) -> Output {
        let patch = json!({ "spec": spec }).to_string();
        let words = ["patch", resource, "--type", "merge", "-p", &patch];
        self.server.kubectl(&self.cluster.sandbox, &words)
    }

    #[track_caller]
    pub fn get(&self, resource: &str) -> Value {
        self.kubectl(&format!("get {resource} -o json")).json()
    }

    /// Waits until a condition of the present spec has this reason, and returns its message.
    #[track_caller]
    pub fn wait_for(&self, resource: &str, condition: &str, reason: &str) -> String {
        eventually(&format!("{condition} of {resource} being {reason}"), || {
            let shown = self.get(resource);
            let found = shown["status"]["conditions"].as_array().into_iter().flatten().find(|it| {
                it["type"] == condition
                    && it["reason"] == reason
                    && it["observedGeneration"] == shown["metadata"]["generation"]
            });
            found
                .map(|it| text(&it["message"]).to_owned())
                .ok_or_else(|| shown["status"].to_string())
        })
    }

    #[track_caller]
    pub fn delete(&self, resource: &str) {
        self.kubectl(&format!("delete {resource} --timeout=80s")).success();
    }

    #[track_caller]
    pub fn wait_until_gone(&self, resource: &str) {
        self.kubectl(&format!("wait --for=delete {resource} --timeout=80s")).success();
    }

    /// Waits for an Event about the resource of this name, and returns it.
    #[track_caller]
    pub fn event(&self, name: &str, reason: &str, part: &str) -> Value {
        let selector = format!("--field-selector=involvedObject.name={name},reason={reason}");
        eventually(&format!("an Event {reason} of {name} with {part:?}"), || {
            let events = self.get(&format!("events {selector}"))["items"].take();
            let mut all = events.as_array().unwrap().iter();
            all.find(|it| text(&it["message"]).contains(part)).cloned().ok_or(events.to_string())
        })
    }

    /// What `kubectl get` prints, with single spaces between its columns.
    #[track_caller]
    pub fn table(&self, what: &str) -> Vec<String> {
        let printed = self.kubectl(&format!("get {what}")).success();
        printed.lines().map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
    }

    /// The audit events of the controllers' requests.
    pub fn requests(&self) -> Vec<Value> {
        self.server.audit(&self.cluster.sandbox)
    }

    pub fn assert_nothing_was_forbidden(&self) {
        let requests = self.requests();
        assert!(requests.iter().any(|it| it["verb"] == "patch"));
        for request in requests {
            let decision = &request["annotations"]["authorization.k8s.io/decision"];
            assert_eq!(decision, "allow", "{request}");
        }
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}
