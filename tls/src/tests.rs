use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, SystemTime};

use futures::StreamExt;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::codegen::http::Request;
use tonic::transport::Endpoint;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::*;

const DAY: Duration = Duration::from_secs(86_400);

/// Several times as long as a rotation takes.
const ROTATION_TIME: Duration = Duration::from_millis(2500);

fn write(ca: &Authority, who: &str, validity: Validity, dir: &Path) -> Files {
    ca.issue(&who.parse().unwrap(), &[], validity).unwrap().write(dir).unwrap()
}

fn holder(ca: &Authority, who: &str, validity: Validity) -> (TempDir, Credentials) {
    let dir = TempDir::new().unwrap();
    let credentials = Credentials::load(write(ca, who, validity, dir.path())).unwrap();
    (dir, credentials)
}

fn valid() -> Validity {
    Validity::lasting(DAY)
}

fn expired() -> Validity {
    Validity { from: SystemTime::now() - 2 * DAY, until: SystemTime::now() - DAY }
}

/// What the client and the server each make of a handshake.
async fn meet(client: &Credentials, server: &Credentials, expected: Expected) -> (String, String) {
    let (near, far) = duplex(1 << 16);
    let dial = async {
        let mut stream = client.connect(near, Protocol::Nbd, &expected).await?;
        stream.read_u8().await.map(|_| "ok".to_owned()).map_err(Credentials::explain_late_refusal)
    };
    let answer = async {
        let (mut stream, identity) = server.accept(far, Protocol::Nbd).await?;
        stream.write_u8(1).await?;
        stream.flush().await.map(|()| identity.to_string())
    };
    let (dialled, answered) = tokio::join!(dial, answer);
    (dialled.unwrap_or_else(|e| e.to_string()), answered.unwrap_or_else(|e| e.to_string()))
}

fn any_agent() -> Expected {
    Expected::Role(Role::Agent)
}

#[test]
fn a_holder_knows_when_its_certificate_is_valid_even_if_that_is_past() {
    let ca = Authority::generate().unwrap();
    let seconds = |it: Validity| {
        [it.from, it.until].map(|it| it.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs())
    };
    for validity in [valid(), expired()] {
        let (_dir, credentials) = holder(&ca, "agent/n1", validity);
        assert_eq!(credentials.validity().map(seconds), Some(seconds(validity)));
    }
}

#[tokio::test]
async fn a_server_must_be_the_one_that_was_meant() {
    let ca = Authority::generate().unwrap();
    let ((_a, client), (_b, server)) =
        (holder(&ca, "client/vm", valid()), holder(&ca, "agent/n1", valid()));
    let node = |name: &str| Expected::Node(name.parse().unwrap());
    let host = |name: &str| Expected::Host(name.into());
    for right in [any_agent(), node("n1"), host("n1"), host("[::1]")] {
        assert_eq!(meet(&client, &server, right).await, ("ok".into(), "client/vm".into()));
    }
    for (wrong, cause) in [
        (node("n2"), "is for agent/n1, and not for agent/n2"),
        (Expected::Role(Role::Controller), "not for the role controller"),
        (host("n2"), "not valid for name"),
    ] {
        let (dialled, _) = meet(&client, &server, wrong).await;
        assert!(dialled.contains(cause), "{dialled}");
    }
    let (dialled, _) = meet(&server, &client, Expected::Role(Role::Client)).await;
    assert!(dialled.contains("server authentication"), "{dialled}");
}

#[tokio::test]
async fn both_sides_name_an_expired_or_foreign_certificate() {
    let (ca, other) = (Authority::generate().unwrap(), Authority::generate().unwrap());
    let (good_dir, good) = holder(&ca, "agent/n1", valid());
    let (_dir, old) = holder(&ca, "agent/n2", expired());
    let dir = TempDir::new().unwrap();
    let files = write(&other, "agent/n3", valid(), dir.path());
    let foreign = Credentials::load(Files { ca: good_dir.path().join("ca.crt"), ..files }).unwrap();
    for (bad, told, found) in [
        (&old, "refuses our certificate: it has expired", "certificate expired at 20"),
        (&foreign, "not from a CA that it trusts", "certificate is not from a trusted CA"),
    ] {
        let (client, server) = meet(bad, &good, any_agent()).await;
        assert!(client.contains(told) && server.contains(found), "{client}; {server}");
        let (client, server) = meet(&good, bad, any_agent()).await;
        assert!(client.contains(found) && server.contains(told), "{client}; {server}");
    }
}

#[tokio::test]
async fn a_swapped_link_is_followed_and_open_connections_stay() {
    let (old_ca, new_ca) = (Authority::generate().unwrap(), Authority::generate().unwrap());
    let secret = TempDir::new().unwrap();
    let path = |name: &str| secret.path().join(name);
    write(&old_ca, "agent/n1", valid(), &path("..old"));
    write(&new_ca, "agent/n1", valid(), &path("..new"));
    symlink("..old", path("..data")).unwrap();
    for file in ["tls.crt", "tls.key", "ca.crt"] {
        symlink(format!("..data/{file}"), path(file)).unwrap();
    }
    let server = Credentials::load(Files::in_dir(secret.path())).unwrap();
    let ((_a, old), (_b, new)) =
        (holder(&old_ca, "client/a", valid()), holder(&new_ca, "client/b", valid()));
    let ((near, far), agent) = (duplex(1 << 16), any_agent());
    let opening = tokio::try_join!(
        old.connect(near, Protocol::Nbd, &agent),
        server.accept(far, Protocol::Nbd)
    );
    let (mut near, (mut far, _)) = opening.unwrap();

    symlink("..new", path("..next")).unwrap();
    fs::rename(path("..next"), path("..data")).unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while meet(&new, &server, any_agent()).await.0 != "ok" {
        assert!(Instant::now() < deadline, "the new files were not taken");
        sleep(Duration::from_millis(100)).await;
    }
    assert_ne!(meet(&old, &server, any_agent()).await.0, "ok");
    near.write_u8(7).await.unwrap();
    assert_eq!(far.read_u8().await.unwrap(), 7);
}

#[tokio::test]
async fn unfit_new_files_leave_the_old_ones_in_use() {
    let (ca, other) = (Authority::generate().unwrap(), Authority::generate().unwrap());
    let (_dir, client) = holder(&ca, "client/vm", valid());
    let whole = &["tls.crt", "tls.key"][..];
    let mut servers = Vec::new();
    for (signer, who, validity, replaced, kept_percent) in [
        (&ca, "agent/n1", valid(), &["tls.crt"][..], 100),
        (&ca, "agent/n1", valid(), whole, 50),
        (&ca, "agent/n1", valid(), &["ca.crt"], 0),
        (&ca, "agent/n1", expired(), whole, 100),
        (&ca, "agent/n2", valid(), whole, 100),
        (&other, "agent/n1", valid(), whole, 100),
    ] {
        let (dir, server) = holder(&ca, "agent/n1", valid());
        write(signer, who, validity, &dir.path().join("new"));
        for file in replaced {
            let bytes = fs::read(dir.path().join("new").join(file)).unwrap();
            fs::write(dir.path().join(file), &bytes[..bytes.len() * kept_percent / 100]).unwrap();
        }
        servers.push((dir, server));
    }
    sleep(ROTATION_TIME).await;
    for (_, server) in &servers {
        assert_eq!(meet(&client, server, Expected::Node("n1".parse().unwrap())).await.0, "ok");
    }
}

#[test]
fn unusable_files_are_named_and_never_quoted() {
    let (ca, dir) = (Authority::generate().unwrap(), TempDir::new().unwrap());
    let files = write(&ca, "agent/n1", valid(), &dir.path().join("a"));
    let other = write(&ca, "agent/n1", valid(), &dir.path().join("b"));
    let key = fs::read_to_string(&files.key).unwrap();
    let (joined, own) = (dir.path().join("joined"), dir.path().join("ca"));
    fs::write(&joined, key.replace('\n', " ")).unwrap();
    ca.write(&own).unwrap();
    let secret = key.lines().nth(1).unwrap();
    for (bad, cause) in [
        (Files { key: other.key, ..files.clone() }, "is not the key of"),
        (Files { key: joined.clone(), ..files.clone() }, "no whole, unencrypted PEM private key"),
        (Files { key: key.clone().into(), ..files.clone() }, "PEM text as a path"),
        (Files { ca: joined, ..files.clone() }, "joined: it"),
        (Files { ca: dir.path().into(), ..files.clone() }, "not a regular file"),
        (Files::in_dir(dir.path()), "tls.crt: No such file"),
        (
            Files { certificate: own.join("ca.crt"), key: own.join("ca.key"), ..files.clone() },
            "ballast://ROLE/NAME",
        ),
    ] {
        let error = Credentials::load(bad).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert!(!format!("{error} {error:?}").contains(secret));
    }
    let shown = format!("{:?}", Credentials::load(files.clone()).unwrap());
    assert_eq!(shown, format!("Credentials({files:?})"));
}

#[tokio::test]
async fn a_stored_ca_signs_again_and_overwrites_nothing() {
    let (ca, dir) = (Authority::generate().unwrap(), TempDir::new().unwrap());
    ca.write(dir.path()).unwrap();
    let reopened = Authority::open(dir.path()).unwrap();
    let ((held, client), (_b, server)) =
        (holder(&reopened, "viewer/v", valid()), holder(&ca, "agent/n1", valid()));
    assert_eq!(meet(&client, &server, any_agent()).await.0, "ok");
    for key in [dir.path().join("ca.key"), held.path().join("tls.key")] {
        assert_eq!(key.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    let again = ca.issue(&"viewer/v".parse().unwrap(), &[], valid()).unwrap();
    assert!(matches!(again.write(held.path()), Err(AuthorityError::Exists(_))));
    assert!(matches!(ca.write(dir.path()), Err(AuthorityError::Exists(_))));

    fs::copy(held.path().join("tls.key"), dir.path().join("ca.key")).unwrap();
    let error = Authority::open(dir.path()).err().unwrap().to_string();
    assert!(error.contains("not the key of a starter CA"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_full_handshake_limiter_evicts_only_the_slowest_client() {
    let limiter = HandshakeLimiter::new(3);
    let tokens = [(); 3].map(|()| CancellationToken::new());
    let mut working = limiter.enter(tokens[0].clone()).await;
    working.work();
    for token in &tokens[1..] {
        let (permit, token) = (limiter.enter(token.clone()).await, token.clone());
        tokio::spawn(async move {
            token.cancelled().await;
            drop(permit);
        });
    }
    let soon = Duration::from_secs(1);
    assert!(timeout(soon, limiter.enter(CancellationToken::new())).await.is_err());
    limiter.enter(CancellationToken::new()).await;
    assert_eq!(tokens.map(|token| token.is_cancelled()), [false, true, false]);
}

#[test]
fn one_identity_cannot_take_every_connection() {
    let limiter = ConnectionLimiter::new(3, 2);
    let [a, b] = ["client/a", "client/b"].map(|text| text.parse::<Identity>().unwrap());
    let mut held = vec![limiter.take(Some(&a)).unwrap(), limiter.take(Some(&a)).unwrap()];
    assert_eq!(limiter.take(Some(&a)).err(), Some(LimitError::PerIdentity(a.clone(), 2)));
    held.push(limiter.take(Some(&b)).unwrap());
    assert_eq!(limiter.take(None).err(), Some(LimitError::Full(3)));
    held.remove(0);
    assert!(limiter.take(Some(&a)).is_ok());
}

#[tokio::test]
async fn a_client_over_the_connection_limit_is_told_why() {
    let ca = Authority::generate().unwrap();
    // The longest name, for which the answer's length takes several bytes.
    let who = format!("viewer/{}", "v".repeat(253));
    let ((_a, client), (_b, server)) =
        (holder(&ca, &who, valid()), holder(&ca, "agent/n1", valid()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = Endpoint::from_shared(format!("http://{}", listener.local_addr().unwrap()));
    let limits =
        grpc::Limits { connections: 2, connections_for_one: 1, streams: 1, window_bytes: 1 << 16 };
    let mut incoming = Box::pin(grpc::incoming(listener, Some(server), LocalUsers::Any, limits));
    let (dialer, endpoint) = (grpc::Dialer::new(Some(&client), any_agent()), endpoint.unwrap());
    let (_first, _admitted) = tokio::join!(dialer.connect(&endpoint), incoming.next());

    let call = Request::post("/any/call").body(Body::empty()).unwrap();
    let response = tokio::select! {
        response = dialer.connect_lazy(&endpoint).oneshot(call) => response.unwrap(),
        _ = incoming.next() => panic!("a second connection was let in"),
    };
    let status = Status::from_header_map(response.headers()).unwrap();
    assert_eq!(status.code(), Code::Unavailable);
    assert_eq!(status.message(), format!("{who} has reached its limit of 1 connections"));
}

/// An HTTPS server whose one page names its caller, and a file with its CA.
async fn page_server(ca: &Authority) -> (TempDir, std::net::SocketAddr) {
    let (dir, tls) = holder(ca, "agent/n1", valid());
    let page = async |axum::Extension(caller): axum::Extension<grpc::Caller>| {
        caller.identity.map_or("nobody".to_owned(), |identity| identity.to_string())
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let routes = axum::Router::new().route("/", axum::routing::get(page));
    tokio::spawn(http::serve(
        listener,
        Some(tls),
        LocalUsers::Any,
        routes,
        CancellationToken::new(),
    ));
    (dir, address)
}

/// The whole response to a request with this much padding, or why there was none.
async fn fetch(server: &(TempDir, std::net::SocketAddr), own: Option<Files>, pad: usize) -> String {
    let own = own.as_ref().map(|own| (&*own.certificate, &*own.key));
    let config = external_config(Some(&server.0.path().join("ca.crt")), own).unwrap();
    let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(config));
    let stream = tokio::net::TcpStream::connect(server.1).await.unwrap();
    let mut stream = connector.connect("localhost".try_into().unwrap(), stream).await.unwrap();
    let request = format!("GET / HTTP/1.1\r\nconnection: close\r\nx: {}\r\n\r\n", "x".repeat(pad));
    let _ = stream.write_all(request.as_bytes()).await;
    let mut response = Vec::new();
    let ended = stream.read_to_end(&mut response).await;
    if response.is_empty() { format!("{ended:?}") } else { String::from_utf8(response).unwrap() }
}

#[tokio::test]
async fn a_page_knows_its_caller_who_may_have_no_certificate_but_not_a_bad_one() {
    let (ca, other) = (Authority::generate().unwrap(), Authority::generate().unwrap());
    let (server, dir) = (page_server(&ca).await, TempDir::new().unwrap());
    let viewer = |ca, validity, name| Some(write(ca, "viewer/v", validity, &dir.path().join(name)));
    assert!(fetch(&server, None, 0).await.ends_with("\r\nnobody"));
    assert!(fetch(&server, viewer(&ca, valid(), "a"), 0).await.ends_with("\r\nviewer/v"));
    for bad in [viewer(&ca, expired(), "b"), viewer(&other, valid(), "c")] {
        let response = fetch(&server, bad, 0).await;
        assert!(response.contains("AlertReceived"), "{response}");
    }
    assert!(!fetch(&server, None, 40 << 10).await.contains("200 OK"));

    let mut plain = tokio::net::TcpStream::connect(server.1).await.unwrap();
    plain.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    let mut response = String::new();
    plain.read_to_string(&mut response).await.unwrap();
    assert!(response.ends_with("requires HTTPS\n"), "{response}");
}

#[tokio::test]
async fn silent_clients_of_a_page_are_turned_out_for_one_that_asks() {
    let server = page_server(&Authority::generate().unwrap()).await;
    let mut silent = Vec::new();
    for _ in 0..260 {
        silent.push(tokio::net::TcpStream::connect(server.1).await.unwrap());
    }
    assert!(fetch(&server, None, 0).await.ends_with("\r\nnobody"));
    assert_eq!(silent[0].try_read(&mut [0]).ok(), Some(0));
}
