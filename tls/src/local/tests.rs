//! What one user can show. The integration tests have other users connect and listen.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;

/// Where a server listens, and the address by which a client reaches it.
const ROUTES: [(&str, &str); 5] = [
    ("127.0.0.1", "127.0.0.1"),
    ("127.8.9.10", "127.8.9.10"),
    ("[::1]", "[::1]"),
    ("127.0.0.1", "[::ffff:127.0.0.1]"),
    ("[::ffff:127.0.0.1]", "127.0.0.1"),
];

async fn connections() -> Vec<(TcpListener, TcpStream)> {
    let has_ipv6 = TcpListener::bind("[::1]:0").await.is_ok();
    let mut all = Vec::new();
    for (listen, dial) in ROUTES {
        if has_ipv6 || !(listen.contains(':') || dial.contains(':')) {
            let listener = TcpListener::bind(format!("{listen}:0")).await.unwrap();
            let port = listener.local_addr().unwrap().port();
            all.push((listener, TcpStream::connect(format!("{dial}:{port}")).await.unwrap()));
        }
    }
    all
}

#[tokio::test]
async fn each_end_finds_its_own_user_at_the_other_before_and_after_the_accept() {
    for (listener, mut client) in connections().await {
        LocalUsers::OwnGroup.trust_server(&client).await.unwrap();
        let (accepted, _) = listener.accept().await.unwrap();
        drop(listener);
        LocalUsers::OwnGroup.trust_server(&client).await.unwrap();
        LocalUsers::OwnUser.admit(&accepted).await.unwrap();
        client.shutdown().await.unwrap();
        assert_eq!(other_end(&accepted, sockets::client).unwrap().uid, nix::unistd::geteuid());
    }
}

#[tokio::test]
async fn a_client_that_has_sent_its_request_and_closed_is_refused() {
    for (listener, mut client) in connections().await {
        client.write_all(b"delete").await.unwrap();
        drop(client);
        let (mut accepted, _) = listener.accept().await.unwrap();
        accepted.read_to_end(&mut Vec::new()).await.unwrap();
        let refusal = LocalUsers::OwnGroup.admit(&accepted).await.unwrap_err();
        assert!(refusal.to_string().contains("user is unknown"), "{refusal}");
        LocalUsers::Any.admit(&accepted).await.unwrap();
    }
}

#[tokio::test]
async fn a_server_that_has_answered_and_closed_is_not_taken_for_the_listener() {
    for (listener, mut client) in connections().await {
        drop(listener.accept().await.unwrap());
        client.read_to_end(&mut Vec::new()).await.unwrap();
        LocalUsers::OwnGroup.trust_server(&client).await.unwrap_err();
    }
}

#[tokio::test]
async fn a_listener_at_a_clients_port_does_not_stand_in_for_the_client() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let found = sockets::client(listener.local_addr().unwrap(), "127.0.0.1:1".parse().unwrap());
    assert_eq!(found.unwrap(), None);
}

#[test]
#[cfg(target_endian = "little")]
fn a_lookup_has_the_bytes_that_the_kernel_expects() {
    let [local, remote] =
        ["[::ffff:127.0.0.1]:258", "127.8.9.10:772"].map(|it| it.parse().unwrap());
    let head = [0x48, 0x1_0014, 0, 0, 0x602, u32::MAX, 0x0403_0201];
    let tail = [0x0100_007f, 0, 0, 0, 0x0a09_087f, 0, 0, 0, 1, u32::MAX, u32::MAX];
    let expected = Vec::from_iter(head.into_iter().chain(tail).flat_map(u32::to_le_bytes));
    assert_eq!(sockets::request(local, remote).unwrap(), expected);
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o7777
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn a_group_keeps_a_file_only_if_it_may_write_and_may_be_needed() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (before, group, after) in [
        (0o644, GroupAccess::Kept, 0o600),
        (0o666, GroupAccess::Kept, 0o660),
        (0o666, GroupAccess::IfNeeded, 0o600),
    ] {
        set_mode(file.path(), before);
        make_private(file.as_file(), group).unwrap();
        assert_eq!(mode(file.path()), after, "{before:o} {group:?}");
    }
}

#[test]
fn a_data_directory_is_closed_unless_it_holds_other_things() {
    let top = tempfile::tempdir().unwrap();
    let dir = top.path().join("a/data");
    let (store, notes) = (dir.join("store"), dir.join("notes"));
    private_data_dir(&dir, &["store"]).unwrap();
    assert_eq!(mode(&dir), 0o700);
    for (file, dir_mode) in [(&store, 0o700), (&notes, 0o755)] {
        File::create(file).unwrap();
        [&store, file].into_iter().for_each(|file| set_mode(file, 0o644));
        set_mode(&dir, 0o755);
        private_data_dir(&dir, &["store"]).unwrap();
        assert_eq!((mode(&dir), mode(&store)), (dir_mode, 0o600));
    }
    assert_eq!(mode(&notes), 0o644);
}
