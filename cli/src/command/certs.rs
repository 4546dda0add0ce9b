//! `ballast certs`. It writes nothing unless all that was asked for can be made.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use ballast_tls::{Authority, Identity, Validity};
use serde_json::json;

use crate::output::{Format, table};
use crate::period::Period;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Who to make certificates for, such as controller/c1 agent/n1 operator/ann viewer/bob client/vm1
    #[arg(value_name = "ROLE/NAME")]
    identities: Vec<Identity>,
    /// Where the CA is. A new one is made if there is none
    #[arg(long, value_name = "DIR", default_value = "certs", value_parser = crate::typed_path::parser())]
    dir: PathBuf,
    /// Where to make a directory ROLE/NAME for each certificate [default: --dir]
    #[arg(long, value_name = "DIR", value_parser = crate::typed_path::parser())]
    out: Option<PathBuf>,
    /// A host name or IP address at which outside clients reach these daemons. Can repeat
    #[arg(long = "host", value_name = "HOST", value_delimiter = ',')]
    hosts: Vec<String>,
    /// How long the certificates last
    #[arg(long, value_name = "TIME", default_value = "365d")]
    valid_for: Period,
}

impl Options {
    pub fn run(self, format: Format) -> Result<()> {
        let is_new = !Authority::exists(&self.dir);
        ensure!(
            is_new || !self.identities.is_empty(),
            "{} already holds a CA; name who to make a certificate for, such as operator/ann",
            self.dir.display()
        );
        let authority = if is_new { Authority::generate() } else { Authority::open(&self.dir) }?;
        let (out, validity) = (self.out.as_ref(), Validity::lasting(self.valid_for.0));
        let mut made = Vec::new();
        for identity in BTreeSet::from_iter(&self.identities) {
            let issued = authority.issue(identity, &self.hosts, validity)?;
            let dir = out.unwrap_or(&self.dir).join(identity.to_string());
            issued.check_room(&dir)?;
            made.push((identity, dir, issued));
        }

        if is_new {
            authority.write(&self.dir)?;
        }
        let expires = humantime::format_rfc3339_seconds(validity.until).to_string();
        let (mut objects, mut rows) = (Vec::new(), Vec::new());
        for (identity, dir, issued) in made {
            issued.write(&dir)?;
            let dir = dir.display().to_string();
            objects.push(json!({ "identity": identity, "dir": dir, "expireTime": expires }));
            rows.push(vec![identity.to_string(), dir, expires.clone()]);
        }
        let dir = self.dir.display().to_string();
        let mut text = match is_new {
            true => format!("Made a CA in {dir}. Keep its ca.key off the cluster's machines."),
            false => format!("Used the CA in {dir}."),
        };
        if !rows.is_empty() {
            text = format!("{text}\n\n{}", table(&["IDENTITY", "TLS DIR", "EXPIRES"], rows));
        }
        format.confirm(&json!({ "dir": dir, "newCa": is_new, "certificates": objects }), text)
    }
}
