//! A real kube-apiserver on an etcd of its own, and kubectl.
//!
//! It authorizes and admits as a kubeadm cluster's does. Nothing else of Kubernetes runs: no pod
//! is started, no namespace gets a default ServiceAccount, and nothing is garbage-collected.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::{Output, Process, Sandbox, etcd, go_tool};

/// The server is built without optimization, and has much to do before it is ready.
const START_TIMEOUT: Duration = Duration::from_secs(300);
const START_PAUSE: Duration = Duration::from_secs(2);

/// The server's directory in the sandbox.
const DIR: &str = "apiserver";

/// A running API server. It ends when it is dropped.
#[derive(Debug)]
pub struct ApiServer {
    process: Process,
    _etcd: Process,
    etcd_url: String,
    address: SocketAddr,
    kubectl: String,
    admin: PathBuf,
}

impl ApiServer {
    /// Starts one, with the sandbox's one etcd, and waits until it is ready.
    pub fn start(sandbox: &Sandbox) -> Self {
        let [server, kubectl] = ["kube-apiserver", "kubectl"].map(|it| go_tool("kubernetes", it));
        let (etcd, etcd_url) = etcd::start(sandbox);

        fs::create_dir(sandbox.path(DIR)).expect("a directory for the API server");
        let token = format!("{:032x}", rand::random::<u128>());
        write(sandbox, "tokens.csv", &format!("{token},admin,admin,system:masters\n"));
        let audit = json!({
            "apiVersion": "audit.k8s.io/v1",
            "kind": "Policy",
            "omitStages": ["RequestReceived"],
            "rules": [{ "level": "Metadata", "userGroups": ["system:serviceaccounts"] }],
        });
        write(sandbox, "audit.json", &audit.to_string());
        let key = format!("{DIR}/accounts.key");
        sandbox
            .run(&format!("openssl ecparam -name prime256v1 -genkey -noout -out {key}"))
            .success();

        let address = sandbox.free_address();
        let (host, port) = (address.ip(), address.port());
        // The endpoints of the `kubernetes` Service cannot be on loopback, so it gets none.
        let line = format!(
            "{server} --etcd-servers {etcd_url} --cert-dir {DIR} \
             --bind-address {host} --advertise-address {host} --secure-port {port} \
             --endpoint-reconciler-type none --service-cluster-ip-range 10.96.0.0/24 \
             --authorization-mode Node,RBAC --token-auth-file {DIR}/tokens.csv \
             --enable-admission-plugins NodeRestriction --allow-privileged \
             --service-account-issuer https://{address} \
             --service-account-key-file {key} --service-account-signing-key-file {key} \
             --audit-policy-file {DIR}/audit.json --audit-log-path {DIR}/audit.log"
        );
        let process = sandbox.start("kube-apiserver", &line);
        let admin = write_kubeconfig(sandbox, address, &token);
        let mut server = Self { process, _etcd: etcd, etcd_url, address, kubectl, admin };

        let started = Instant::now();
        loop {
            sleep(START_PAUSE);
            server.process.assert_running();
            let ready = server.kubectl(sandbox, &["get", "--raw", "/readyz"]);
            if ready.status.success() {
                return server;
            }
            assert!(started.elapsed() < START_TIMEOUT, "never ready: {}", ready.stderr);
        }
    }

    /// Runs kubectl as the cluster's administrator.
    #[track_caller]
    pub fn kubectl(&self, sandbox: &Sandbox, arguments: &[&str]) -> Output {
        let kubeconfig = format!("--kubeconfig={}", self.admin.display());
        let cache = format!("--cache-dir={DIR}/cache");
        sandbox.run_words(&[&[&*self.kubectl, &kubeconfig, &cache], arguments].concat())
    }

    /// A new token of a ServiceAccount.
    #[track_caller]
    pub fn token(&self, sandbox: &Sandbox, namespace: &str, account: &str) -> String {
        let arguments = ["create", "token", account, "--namespace", namespace, "--duration=24h"];
        self.kubectl(sandbox, &arguments).success().trim().to_owned()
    }

    /// Writes a kubeconfig for this server and the holder of `token`.
    pub fn kubeconfig_for(&self, sandbox: &Sandbox, token: &str) -> PathBuf {
        write_kubeconfig(sandbox, self.address, token)
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The client URL of its etcd, which controllers may share.
    pub fn etcd_url(&self) -> &str {
        &self.etcd_url
    }

    /// The audit events of every request that a ServiceAccount has made, oldest first.
    pub fn audit(&self, sandbox: &Sandbox) -> Vec<Value> {
        let log = fs::read_to_string(sandbox.path(DIR).join("audit.log")).expect("an audit log");
        let whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole_lines.map(|line| serde_json::from_str(line).expect("an audit event")).collect()
    }
}

fn write_kubeconfig(sandbox: &Sandbox, address: SocketAddr, token: &str) -> PathBuf {
    let cluster = json!({
        "server": format!("https://{address}"),
        "certificate-authority": sandbox.path(DIR).join("apiserver.crt"),
    });
    let config = json!({
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{ "name": "test", "cluster": cluster }],
        "users": [{ "name": "test", "user": { "token": token } }],
        "contexts": [{ "name": "test", "context": { "cluster": "test", "user": "test" } }],
        "current-context": "test",
    });
    write(sandbox, &format!("kubeconfig-{:08x}", rand::random::<u32>()), &config.to_string())
}

fn write(sandbox: &Sandbox, name: &str, text: &str) -> PathBuf {
    let path = sandbox.path(DIR).join(name);
    fs::write(&path, text).expect("a file for the API server");
    path
}
