//! The CustomResourceDefinitions, generated from the resources' types.

use kube::CustomResourceExt;

use crate::drive::BallastDrive;
use crate::plan::BallastPlan;
use crate::policy::BallastPolicy;

const HEADING: &str = "# Generated from the types in kubernetes/src. To rewrite it:\n\
                       # BALLAST_SAVE_OUTPUT=1 cargo test -p ballast-kubernetes definitions\n";

/// The definitions of BallastDrive, BallastPolicy and BallastPlan, as YAML documents.
pub fn definitions() -> String {
    let documents = [BallastDrive::crd(), BallastPolicy::crd(), BallastPlan::crd()]
        .map(|crd| serde_saphyr::to_string(&crd).expect("a definition is plain data"));
    format!("{HEADING}{}", documents.join("---\n"))
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::{env, fs};

    #[test]
    fn the_shipped_definitions_are_those_of_the_types() {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("deploy/base/crds.yaml");
        if env::var_os("BALLAST_SAVE_OUTPUT").is_some() {
            fs::write(&path, super::definitions()).unwrap();
        }
        let is_current = fs::read_to_string(&path).unwrap() == super::definitions();
        assert!(is_current, "{} is stale; BALLAST_SAVE_OUTPUT=1 rewrites it", path.display());
    }
}
