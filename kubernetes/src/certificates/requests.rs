//! Answers agents' CertificateSigningRequests.
//!
//! Who asked, and from which node, is filled in by the API server from the pod's token. The
//! asker chooses only the key.

use ballast_tls::{Authority, Identity, Role, Validity};
use k8s_openapi::ByteString;
use k8s_openapi::api::certificates::v1::{
    CertificateSigningRequest, CertificateSigningRequestSpec,
};
use kube::api::{Patch, PatchParams};
use kube::{Api, ResourceExt};
use serde_json::json;

use super::{CertificateError, LIFETIME, cannot};

const NODE_OF_POD: &str = "authentication.kubernetes.io/node-name";

/// Signs or denies a request, unless that has been done.
pub(super) async fn answer(
    api: &Api<CertificateSigningRequest>,
    ca: &Authority,
    agents_account: &str,
    request: &CertificateSigningRequest,
) -> Result<(), CertificateError> {
    let status = request.status.clone().unwrap_or_default();
    let has = |kind: &str| status.conditions.iter().flatten().any(|held| held.type_ == kind);
    if status.certificate.is_some() || has("Denied") || has("Failed") {
        return Ok(());
    }
    let (name, params) = (request.name_any(), PatchParams::default());
    let signed = sign(ca, agents_account, &request.spec);
    if !has("Approved") {
        let (kind, reason, message) = match &signed {
            Ok(_) => ("Approved", "AgentOfNode", "An agent's pod asked for its own node"),
            Err(why) => ("Denied", "NotAnAgent", why.as_str()),
        };
        let verdict =
            json!({ "type": kind, "status": "True", "reason": reason, "message": message });
        // The UID keeps the verdict from a later request of the same name.
        let patch =
            json!({ "metadata": { "uid": request.uid() }, "status": { "conditions": [verdict] } });
        let decided = api.patch_approval(&name, &params, &Patch::Merge(patch)).await;
        decided.map_err(cannot(format!("decide the request {name}")))?;
    }
    match signed {
        Ok((identity, certificate)) => {
            let status = json!({ "certificate": ByteString(certificate.into_bytes()) });
            let patch = json!({ "metadata": { "uid": request.uid() }, "status": status });
            let written = api.patch_status(&name, &params, &Patch::Merge(patch)).await;
            written.map_err(cannot(format!("sign the request {name}")))?;
            tracing::info!(request = name, %identity, "issued a certificate");
        }
        Err(why) => tracing::warn!(request = name, why, "refused a request"),
    }
    Ok(())
}

fn sign(
    ca: &Authority,
    agents_account: &str,
    spec: &CertificateSigningRequestSpec,
) -> Result<(Identity, String), String> {
    if spec.username.as_deref() != Some(agents_account) {
        return Err(format!("only {agents_account} may ask"));
    }
    let nodes = spec.extra.as_ref().and_then(|extra| extra.get(NODE_OF_POD));
    let Some([node]) = nodes.map(Vec::as_slice) else {
        return Err("the token does not belong to a pod on a node".into());
    };
    let name = node.parse().map_err(|error| format!("the node's name will not do: {error}"))?;
    let identity = Identity { role: Role::Agent, name };
    let request = String::from_utf8_lossy(&spec.request.0);
    let certificate = ca.sign(&request, &identity, Validity::lasting(LIFETIME));
    Ok((identity, certificate.map_err(|error| error.to_string())?))
}

#[cfg(test)]
mod tests {
    use ballast_tls::Applicant;

    use super::super::is_fresh;
    use super::*;

    const AGENTS: &str = "system:serviceaccount:ballast-system:ballast-agent";

    fn asking_for(identity: &str, user: &str, nodes: &[&str]) -> CertificateSigningRequestSpec {
        let request = Applicant::new(identity.parse().unwrap()).unwrap().request().unwrap();
        let nodes = nodes.iter().map(ToString::to_string).collect();
        CertificateSigningRequestSpec {
            request: ByteString(request.into_bytes()),
            username: Some(user.into()),
            extra: Some([(NODE_OF_POD.into(), nodes)].into()),
            ..Default::default()
        }
    }

    #[test]
    fn a_pod_gets_its_own_nodes_certificate_whatever_it_asks_for() {
        let ca = Authority::generate().unwrap();
        let (_, pem) = sign(&ca, AGENTS, &asking_for("operator/root", AGENTS, &["n1"])).unwrap();
        let names = |who: &str| is_fresh(pem.as_bytes(), ca.bundle(), &who.parse().unwrap());
        assert!(names("agent/n1") && !names("operator/root"));
    }

    #[test]
    fn other_accounts_tokens_without_a_node_and_damaged_requests_are_denied() {
        let ca = Authority::generate().unwrap();
        let mut damaged = asking_for("agent/n1", AGENTS, &["n1"]);
        damaged.request.0.truncate(100);
        for (spec, cause) in [
            (
                asking_for("agent/n1", "system:serviceaccount:default:ballast-agent", &["n1"]),
                "only",
            ),
            (asking_for("agent/n1", AGENTS, &[]), "a pod on a node"),
            (damaged, "cannot make a certificate"),
        ] {
            let why = sign(&ca, AGENTS, &spec).unwrap_err();
            assert!(why.contains(cause), "{why}");
        }
    }
}
