//! How files are read, and what each kind of set accepts in place of them.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tempfile::TempDir;
use tokio::io::duplex;
use tokio::time::{Instant, sleep};
use tokio_rustls::TlsConnector;

use super::*;

const DAY: Duration = Duration::from_secs(86_400);

fn write(ca: &Authority, who: &str, validity: Validity, dir: &Path) {
    let issued = ca.issue(&who.parse().unwrap(), &[], validity).unwrap();
    issued
        .contents()
        .into_iter()
        .for_each(|(name, bytes)| fs::write(dir.join(name), bytes).unwrap());
}

fn directory(ca: &Authority, who: &str) -> TempDir {
    let dir = TempDir::new().unwrap();
    write(ca, who, Validity::lasting(DAY), dir.path());
    dir
}

#[test]
fn a_bundle_gives_every_ca_or_an_error() {
    let [first, second] = [(); 2].map(|()| Authority::generate().unwrap());
    let [a, b] = [&first, &second].map(|ca| String::from_utf8(ca.bundle().to_vec()).unwrap());
    let count = |bundle: &[u8]| files::roots("ca.crt".as_ref(), bundle).map(|roots| roots.len());
    let utf16 =
        format!("\u{feff}{b}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let prefixed = |prefix| b.lines().map(|line| format!("{prefix}{line}\n")).collect::<String>();
    for whole in [
        format!("{}{b}", a.trim_end()).into_bytes(),
        format!("\u{feff}{}\u{feff}{b}", a.trim_end()).into_bytes(),
        format!("{a}{b}").replace('\n', "\r\n").into_bytes(),
        format!("{a}subject=CN = Zoë\n{}", prefixed("  ")).into_bytes(),
        [a.as_bytes(), &utf16].concat(),
    ] {
        assert_eq!(count(&whole), Ok(2), "{}", whole.escape_ascii());
    }
    assert_eq!(count(format!("{a}{}", prefixed("# ")).as_bytes()), Ok(1));

    let der = files::certificates("".as_ref(), b.as_bytes()).unwrap().remove(0);
    let lines: Vec<_> = b.lines().collect();
    for damaged in [
        format!("{a}{}", &b[1..]).into_bytes(),
        format!("{a}{}", lines[1..].join("\n")).into_bytes(),
        format!("{}\n{a}", lines[..3].join("\n")).into_bytes(),
        format!("{a}{}\n{}", lines[..2].join("\n"), lines[3..].join("\n")).into_bytes(),
        format!("{a}{}", b.replace("CERTIFICATE", "TRUSTED CERTIFICATE")).into_bytes(),
        format!("{a}{}", b.replace('\n', " ")).into_bytes(),
        [a.as_bytes(), &der].concat(),
    ] {
        assert!(count(&damaged).is_err(), "{}", damaged.escape_ascii());
    }
}

/// A set of files for a server that is not Ballast's.
enum Outside {
    Etcd(Credentials),
    Collector(TlsConnector),
}

impl Outside {
    fn both(dir: &Path) -> [Self; 2] {
        let files = Files::in_dir(dir);
        let config = external_config(Some(&files.ca), Some((&files.certificate, &files.key)));
        [
            Self::Collector(Arc::new(config.unwrap()).into()),
            Self::Etcd(Credentials::load_for_external(files).unwrap()),
        ]
    }

    /// Whom the server sees, if the two accept each other.
    async fn meet(&self, server: &Credentials) -> Option<String> {
        let (near, far) = duplex(1 << 16);
        let dial = async {
            match self {
                Self::Etcd(own) => {
                    own.connect(near, Protocol::Nbd, &Expected::Host("localhost".into())).await
                }
                Self::Collector(connector) => {
                    connector.connect("localhost".try_into().unwrap(), near).await.map(Into::into)
                }
            }
        };
        let met = tokio::try_join!(dial, server.accept(far, Protocol::Nbd));
        met.ok().map(|(_, (_, identity))| identity.to_string())
    }

    async fn until_seen_as(&self, server: &Credentials, who: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.meet(server).await.as_deref() != Some(who) {
            assert!(Instant::now() < deadline, "the files of {who} were not taken");
            sleep(Duration::from_millis(100)).await;
        }
    }
}

fn server(ca: &Authority) -> (TempDir, Credentials) {
    let dir = directory(ca, "controller/server");
    let credentials = Credentials::load(Files::in_dir(dir.path())).unwrap();
    (dir, credentials)
}

#[tokio::test]
async fn files_for_outside_servers_rotate_and_unfit_ones_are_not_taken() {
    let [ca, next] = [(); 2].map(|()| Authority::generate().unwrap());
    let ((_a, old_server), (_b, new_server)) = (server(&ca), server(&next));
    let now = SystemTime::now();
    let mut sets = Vec::new();
    for (signer, validity) in [
        (&ca, Validity { from: now - 2 * DAY, until: now - DAY }),
        (&ca, Validity { from: now + DAY, until: now + 2 * DAY }),
        (&next, Validity::lasting(DAY)),
    ] {
        let dir = directory(&ca, "client/old");
        let both = Outside::both(dir.path());
        write(signer, "client/unfit", validity, dir.path());
        fs::write(dir.path().join("ca.crt"), ca.bundle()).unwrap();
        sets.push((dir, both));
    }
    sleep(Duration::from_millis(2500)).await;
    for (dir, both) in &sets {
        for set in both {
            assert_eq!(set.meet(&old_server).await.as_deref(), Some("client/old"));
        }
        write(&next, "client/new", Validity::lasting(DAY), dir.path());
    }
    for set in sets.iter().flat_map(|(_, both)| both) {
        set.until_seen_as(&new_server, "client/new").await;
        assert_eq!(set.meet(&old_server).await, None);
    }
}

#[tokio::test]
async fn a_client_certificate_from_another_ca_than_the_servers_is_renewed() {
    let [servers, clients] = [(); 2].map(|()| Authority::generate().unwrap());
    let server_dir = directory(&servers, "controller/server");
    fs::write(server_dir.path().join("ca.crt"), clients.bundle()).unwrap();
    let server = Credentials::load(Files::in_dir(server_dir.path())).unwrap();
    let dir = directory(&clients, "client/old");
    fs::write(dir.path().join("ca.crt"), servers.bundle()).unwrap();
    let both = Outside::both(dir.path());
    write(&clients, "client/new", Validity::lasting(DAY), dir.path());
    fs::write(dir.path().join("ca.crt"), servers.bundle()).unwrap();
    for set in &both {
        set.until_seen_as(&server, "client/new").await;
    }
}
