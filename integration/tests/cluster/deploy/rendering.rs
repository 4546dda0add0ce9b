//! The manifests as kustomize and Helm render them.

use std::fs;

use ballast_integration::{Output, Sandbox, go_tool, in_checkout, text};
use serde_json::Value;

use super::{containers, documents, each, runs_ballast, shipped};

/// Every value that has a branch in a template, away from its default.
const OTHER_VALUES: &str = r#"
image: {repository: example.test/ballast, tag: 2}
imagePullSecrets: [{name: pull}]
ipv6: true
env: [{name: OTEL_EXPORTER_OTLP_HEADERS, value: "a=b: #c"}]
controller: {extraArgs: ["--etcd-prefix=/a: #b"], hosts: [ballast.example.test]}
agent: {extraArgs: ["--drive=name=a,path=/dev/a b"], dataDir: "/srv/a: b", zones: true}
nodes: {tolerations: [], kubeletDir: /srv/kubelet}
etcd: {endpoints: ["https://etcd.example.test:2379"], clientSecret: mine}
storageClass: {parameters: {stripes: 2, pinned: true}}
networkPolicy: false
"#;

fn helm(sandbox: &Sandbox, arguments: &[&str]) -> Output {
    let (helm, chart) = (go_tool("helm", "helm"), shipped("deploy/helm/ballast"));
    sandbox.run_words(&[&[&*helm], arguments, &[&chart, "--kube-version=1.33.0"]].concat())
}

fn kustomize(sandbox: &Sandbox, dir: &str) -> String {
    sandbox.run_words(&[&go_tool("kubernetes", "kubectl"), "kustomize", &shipped(dir)]).success()
}

fn validate(sandbox: &Sandbox, yaml: &str) -> Output {
    sandbox.write("rendered.yaml", yaml);
    sandbox.run_words(&[&shipped("scripts/validate-manifests"), "rendered.yaml"])
}

fn pod_spec<'a>(objects: &'a [Value], workload: &str) -> Option<&'a Value> {
    let named = objects.iter().filter(|object| object["metadata"]["name"] == workload);
    named.map(|object| &object["spec"]["template"]["spec"]).find(|spec| !spec.is_null())
}

#[test]
fn the_binary_knows_every_flag_in_the_base() {
    let sandbox = Sandbox::default();
    let mut checked = 0;
    for file in fs::read_dir(in_checkout("deploy/base")).unwrap() {
        for object in documents(&fs::read_to_string(file.unwrap().path()).unwrap()) {
            for container in
                containers(&object["spec"]["template"]["spec"]).filter(|c| runs_ballast(c))
            {
                let arguments = each(&container["args"]).map(text).collect::<Vec<_>>().join(" ");
                let arguments = arguments.replace("$(POD_IP)", "127.0.0.1");
                sandbox.run(&format!("ballast {arguments} --help")).success();
                let version = concat!("ballast:", env!("CARGO_PKG_VERSION"));
                assert_eq!(container["image"], version);
                checked += 1;
            }
        }
    }
    assert_eq!(checked, 7, "issuer, controller, enrol, agent and the three parts of the driver");
}

#[test]
#[ignore = "needs helm, which takes minutes to build"]
fn the_base_is_what_the_chart_renders_full_suite() {
    let sandbox = Sandbox::default();
    helm(&sandbox, &["lint", "--strict"]).success();
    fs::create_dir(sandbox.path("base")).unwrap();
    sandbox.run_words(&[&shipped("scripts/render-base"), "base"]).success();
    let listed = fs::read_to_string(in_checkout("deploy/base/kustomization.yaml")).unwrap();
    let files: Vec<_> = fs::read_dir(sandbox.path("base")).unwrap().flatten().collect();
    assert!(!files.is_empty());
    for file in files {
        let name = file.file_name().into_string().unwrap();
        let committed = fs::read_to_string(in_checkout("deploy/base").join(&name)).unwrap();
        assert!(committed == fs::read_to_string(file.path()).unwrap(), "run scripts/render-base");
        assert!(listed.contains(&name), "the kustomization lacks {name}");
    }
    helm(&sandbox, &["template", "--set=etcd.storageClass=ballast"]).assert_refused("own class");
}

#[test]
#[ignore = "needs helm and kubectl, which take minutes to build"]
fn every_rendered_manifest_passes_strict_validation_full_suite() {
    let sandbox = Sandbox::default();
    sandbox.write("values.yaml", OTHER_VALUES);
    let base = kustomize(&sandbox, "deploy/base");
    let external = kustomize(&sandbox, "deploy/overlays/external-etcd");
    let other = helm(&sandbox, &["template", "--values=values.yaml"]).success();
    for yaml in [
        &base,
        &external,
        &other,
        &kustomize(&sandbox, "deploy/overlays/trial"),
        &helm(&sandbox, &["template", "--include-crds"]).success(),
        &fs::read_to_string(in_checkout("deploy/examples/claim.yaml")).unwrap(),
    ] {
        // The tool only warns of a kind that it does not know.
        let passed = validate(&sandbox, yaml).success().matches(" passed for ").count();
        assert_eq!(passed, documents(yaml).len());
    }
    let misspelt = validate(&sandbox, &base.replace("minReadySeconds", "minReady"));
    assert!(!misspelt.status.success(), "{misspelt:#?}");

    for (yaml, secret) in [(&external, "my-etcd"), (&other, "mine")] {
        let objects = documents(yaml);
        assert_eq!(pod_spec(&objects, "ballast-etcd"), None);
        let mut volumes = each(&pod_spec(&objects, "ballast-controller").unwrap()["volumes"]);
        assert!(volumes.any(|volume| volume["secret"]["secretName"] == secret));
    }
    let objects = documents(&other);
    let controller = &pod_spec(&objects, "ballast-controller").unwrap()["containers"][0];
    for argument in ["--etcd-prefix=/a: #b", "--listen=[$(POD_IP)]:7400"] {
        assert!(each(&controller["args"]).any(|given| given == argument), "{argument}");
    }
}
