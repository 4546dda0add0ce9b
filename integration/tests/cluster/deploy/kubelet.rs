//! Runs a workload's pod as the API server admitted it: with its own arguments, variables,
//! volumes, user and service-account token, inside the image.
//!
//! A pod's address is one of loopback, and /etc/hosts stands in for the cluster's DNS. A hostPath
//! other than /dev is a folder of the sandbox. Mounts do not propagate out of a container.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::net::Ipv4Addr;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

use ballast_integration::kubernetes::ApiServer;
use ballast_integration::{Output, Process, Sandbox, eventually, go_tool, number, text};
use serde_json::{Value, json};

use super::{containers, each, runs_ballast, shipped};

pub const NAMESPACE: &str = "ballast-system";
const SIDECARS: [&str; 3] = ["provisioner", "attacher", "resizer"];

pub struct Kubelet<'a> {
    pub sandbox: &'a Sandbox,
    pub api: &'a ApiServer,
    pub image_root: &'a str,
}

pub struct Pod {
    pub name: String,
    spec: Value,
    address: Ipv4Addr,
    volumes: BTreeMap<String, PathBuf>,
    pub running: BTreeMap<String, Process>,
}

impl Kubelet<'_> {
    #[track_caller]
    pub fn kubectl(&self, line: &str) -> Output {
        self.api.kubectl(self.sandbox, &line.split_whitespace().collect::<Vec<_>>())
    }

    /// Creates an object, and returns it as it was admitted.
    #[track_caller]
    pub fn create(&self, object: &Value) -> Value {
        self.sandbox.write("object.json", object.to_string());
        self.kubectl("create -f object.json -o json").json()
    }

    /// A pod's address, the same each time. It differs from the sandbox's own in its second byte.
    fn address(&self, pod: &str) -> Ipv4Addr {
        let [_, a, b, c] = self.sandbox.host().octets();
        let offset = pod.bytes().fold(0_u8, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte));
        Ipv4Addr::new(127, a ^ 0x80, b.wrapping_add(offset), c)
    }

    /// Gives each of the pods a host name.
    pub fn name(&self, names: &[(String, String)]) {
        let line = |(pod, host): &(String, String)| format!("{} {host}\n", self.address(pod));
        self.sandbox.write("hosts", names.iter().map(line).collect::<String>());
    }

    /// Where a node keeps a hostPath.
    pub fn on_node(&self, node: &str, path: &str) -> PathBuf {
        self.sandbox.path(format!("{node}{path}"))
    }

    /// Starts a pod of a workload such as `deployment/ballast-csi`.
    pub fn start(&self, workload: &str, name: &str, node: &str) -> Pod {
        let workload = self.kubectl(&format!("get {workload} -n {NAMESPACE} -o json")).json();
        let mut spec = workload["spec"]["template"]["spec"].clone();
        spec["nodeName"] = node.into();
        for claim in each(&workload["spec"]["volumeClaimTemplates"]) {
            let volume = json!({ "name": claim["metadata"]["name"], "emptyDir": {} });
            spec["volumes"].as_array_mut().expect("volumes").push(volume);
        }
        let metadata = json!({ "name": name, "namespace": NAMESPACE });
        let pod = json!({ "apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec });
        let spec = self.create(&pod)["spec"].take();
        let volume =
            |volume: &Value| (text(&volume["name"]).into(), self.prepare(name, &spec, volume));
        let volumes = each(&spec["volumes"]).map(volume).collect();
        let (address, running) = (self.address(name), BTreeMap::new());
        let mut pod = Pod { name: name.into(), spec, address, volumes, running };
        for container in containers(&pod.spec.clone()) {
            self.restart(&mut pod, text(&container["name"]));
            if container["restartPolicy"] == "Always" {
                self.await_probe(&mut pod, container, "startupProbe");
            }
        }
        pod
    }

    /// Starts a container, after killing it if it runs. Those whose program we lack are left out.
    pub fn restart(&self, pod: &mut Pod, name: &str) {
        pod.running.remove(name);
        let container = pod.container(name);
        if runs_ballast(container) || self.outside_program(container).is_some() {
            let arguments =
                each(&container["args"]).map(|argument| pod.expand(container, text(argument)));
            let line: Vec<_> = [self.entry_point(container)].into_iter().chain(arguments).collect();
            let process = self.enter(pod, container, &format!("{}-{name}", pod.name), &line);
            pod.running.insert(name.into(), process);
        }
    }

    /// As `kubectl exec`.
    pub fn exec(&self, pod: &Pod, container: &str, line: &str) -> Output {
        let words: Vec<_> = line.split_whitespace().map(String::from).collect();
        self.enter(pod, pod.container(container), "run", &words).finish()
    }

    /// Waits for each probe that a running container serves.
    pub fn await_ready(&self, pod: &mut Pod) {
        for container in containers(&pod.spec.clone()) {
            for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
                let is_the_sidecars = container["name"] == "driver";
                if !container[probe].is_null() && !is_the_sidecars {
                    self.await_probe(pod, container, probe);
                }
            }
        }
    }

    fn await_probe(&self, pod: &mut Pod, container: &Value, probe: &str) {
        let (get, command) = (&container[probe]["httpGet"], &container[probe]["exec"]["command"]);
        eventually(&format!("the {probe} of {}", pod.name), || {
            pod.running.values_mut().for_each(Process::assert_running);
            let output = if get.is_null() {
                let line = each(command).map(text).collect::<Vec<_>>().join(" ");
                self.exec(pod, text(&container["name"]), &line)
            } else {
                let port = each(&container["ports"]).find(|port| port["name"] == get["port"]);
                let port = &port.expect("the probe's port")["containerPort"];
                let (scheme, path) = (text(&get["scheme"]), text(&get["path"]));
                let url = format!("{scheme}://{}:{port}{path}", pod.address);
                self.sandbox.run(&format!("curl --noproxy * --insecure -sS --fail-with-body {url}"))
            };
            output.status.success().then_some(()).ok_or(output)
        });
    }

    fn prepare(&self, pod: &str, spec: &Value, volume: &Value) -> PathBuf {
        let dir = match volume["hostPath"]["path"].as_str() {
            Some("/dev") => return "/dev".into(),
            Some(path) => self.on_node(text(&spec["nodeName"]), path),
            None => self.sandbox.path(format!("pods/{pod}/{}", text(&volume["name"]))),
        };
        fs::create_dir_all(&dir).expect("a volume");
        let write = |file: &str, contents: &str, mode: u64| {
            fs::write(dir.join(file), contents).expect("a file");
            set_mode(&dir.join(file), mode);
            let group = spec["securityContext"]["fsGroup"].as_u64().map(|group| group as u32);
            chown(dir.join(file), None, group).expect("root");
        };
        if !volume["emptyDir"].is_null() {
            set_mode(&dir, 0o777);
        }
        for item in each(&volume["secret"]["items"]) {
            let (secret, key) = (text(&volume["secret"]["secretName"]), text(&item["key"]));
            let template = format!("--template={{{{index .data {key:?} | base64decode}}}}");
            let contents = eventually(&format!("{key} in the Secret {secret}"), || {
                let get = ["get", "secret", secret, "-n", NAMESPACE, &template];
                let output = self.api.kubectl(self.sandbox, &get);
                if output.status.success() { Ok(output.stdout) } else { Err(output) }
            });
            write(text(&item["path"]), &contents, number(&volume["secret"]["defaultMode"]));
        }
        if !volume["projected"].is_null() {
            let account = text(&spec["serviceAccountName"]);
            let bound = format!("--bound-object-kind=Pod --bound-object-name={pod}");
            let token = self.kubectl(&format!("create token {account} -n {NAMESPACE} {bound}"));
            let ca = fs::read_to_string(self.sandbox.path("apiserver/apiserver.crt"));
            write("token", token.success().trim(), 0o644);
            write("ca.crt", &ca.expect("the API server's certificate"), 0o644);
            write("namespace", NAMESPACE, 0o644);
        }
        dir
    }

    /// The program of this machine that stands for another image than Ballast's.
    fn outside_program(&self, container: &Value) -> Option<String> {
        match text(&container["name"]) {
            "etcd" => Some(self.sandbox.run("which etcd").success().trim().into()),
            name if SIDECARS.contains(&name) => Some(go_tool("sidecars", &format!("csi-{name}"))),
            _ => None,
        }
    }

    fn entry_point(&self, container: &Value) -> String {
        if runs_ballast(container) { "ballast" } else { text(&container["name"]) }.into()
    }

    fn enter(&self, pod: &Pod, container: &Value, log: &str, line: &[String]) -> Process {
        let security = &container["securityContext"];
        let mode = |read_only: &Value| if read_only == true { "ro" } else { "rw" };
        let script = shipped("integration/tests/cluster/deploy/enter.sh");
        let root_mode = mode(&security["readOnlyRootFilesystem"]);
        let mut words: Vec<String> =
            ["unshare", "--mount", "sh", &script, self.image_root, root_mode]
                .map(String::from)
                .into();
        let mut bind = |source: &Path, target: &str, mode: &str| {
            words.extend([source.display().to_string(), target.into(), mode.into()]);
        };
        bind(&self.sandbox.path("hosts"), "/etc/hosts", "ro");
        for device in ["/dev/null", "/dev/urandom"] {
            bind(Path::new(device), device, "rw");
        }
        if let Some(program) = self.outside_program(container) {
            bind(
                Path::new(&program),
                &format!("/usr/local/bin/{}", self.entry_point(container)),
                "ro",
            );
        }
        for mount in each(&container["volumeMounts"]) {
            bind(
                &pod.volumes[text(&mount["name"])],
                text(&mount["mountPath"]),
                mode(&mount["readOnly"]),
            );
        }

        let user = pod.spec["securityContext"]["runAsUser"].as_u64().unwrap_or(0);
        let mut confine =
            format!("-- setpriv --pdeathsig keep --reuid {user} --regid {user} --clear-groups");
        if security["privileged"] != true {
            assert_eq!(security["capabilities"]["drop"], json!(["ALL"]));
            confine += " --no-new-privs --inh-caps -all --bounding-set -all";
        }
        let server = self.api.address();
        confine += &format!(
            " env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
             KUBERNETES_SERVICE_HOST={} KUBERNETES_SERVICE_PORT={}",
            server.ip(),
            server.port()
        );
        words.extend(confine.split_whitespace().map(String::from));
        words.extend(pod.variables(container).map(|(name, value)| format!("{name}={value}")));
        words.extend_from_slice(line);
        self.sandbox.start_words(log, &words.iter().map(String::as_str).collect::<Vec<_>>())
    }
}

impl Pod {
    fn container(&self, name: &str) -> &Value {
        containers(&self.spec).find(|container| container["name"] == name).expect("a container")
    }

    /// Where one of its volumes is on this machine.
    pub fn volume(&self, name: &str) -> &Path {
        &self.volumes[name]
    }

    fn variables<'a>(&self, container: &'a Value) -> impl Iterator<Item = (&'a str, String)> {
        each(&container["env"]).map(|variable| {
            let value = match variable["valueFrom"]["fieldRef"]["fieldPath"].as_str() {
                None => text(&variable["value"]).to_owned(),
                Some("status.podIP") => self.address.to_string(),
                Some("metadata.name") => self.name.clone(),
                Some("spec.nodeName") => text(&self.spec["nodeName"]).to_owned(),
                Some(other) => panic!("this kubelet does not know {other}"),
            };
            (text(&variable["name"]), value)
        })
    }

    fn expand(&self, container: &Value, argument: &str) -> String {
        let variables = self.variables(container);
        variables.fold(argument.into(), |done, (name, value)| {
            done.replace(&format!("$({name})"), &value)
        })
    }
}

fn set_mode(path: &Path, mode: u64) {
    fs::set_permissions(path, Permissions::from_mode(mode as u32)).expect("a file of our own");
}
