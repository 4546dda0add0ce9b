//! How long each kind of client tries, on a paused clock. The attempts are scripted, so no
//! connection is ever made.

use std::future::{pending, ready};

use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::transport::Endpoint;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(10);

fn client(failover: Failover) -> Client {
    let addresses = ["127.0.0.1:1", "127.0.0.1:2"].map(String::from);
    Client::connect(&addresses, None, failover).unwrap().with_timeout(TIMEOUT)
}

#[tokio::test(start_paused = true)]
async fn a_command_outlasts_an_election_and_knows_a_refused_repeat() {
    let (client, start) = (client(Failover::UntilTimeout), Instant::now());
    let refusal_at = async |after: Duration| {
        let status = || match start.elapsed() < after {
            true => Status::unavailable("no leader"),
            false => Status::not_found("gone"),
        };
        client.call::<(), _>(|_| ready(Err(status()))).await.unwrap_err()
    };
    assert!(!refusal_at(Duration::ZERO).await.is_repeat());
    let error = refusal_at(TIMEOUT / 2).await;
    assert_eq!((&*error.to_string(), error.is_repeat()), ("gone", true));
    let error = refusal_at(TIMEOUT * 2).await.to_string();
    assert!(error.contains("within 10s\n  127.0.0.1:1: no leader"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn one_pass_gives_each_controller_the_whole_timeout() {
    let start = Instant::now();
    let error = client(Failover::OnePass).call::<(), _>(|_| pending()).await.unwrap_err();
    assert_eq!(error.to_string(), "no controller served the request: no answer; no answer");
    assert_eq!(start.elapsed(), TIMEOUT * 2);
}

#[tokio::test(start_paused = true)]
async fn a_call_waits_only_briefly_for_a_search_and_only_after_a_failure() {
    let finds_nobody = Client::connect(&[], None, Failover::UntilTimeout).unwrap();
    let last = Endpoint::from_static("http://127.0.0.1:1").connect_lazy();
    let client = Client::new(Route::Search(Search::start(finds_nobody, last)));
    let waits = Mutex::new(Vec::new());
    for answer in [Status::not_found(""), Status::unavailable(""), Status::not_found("")] {
        let start = Instant::now();
        let attempt = |_| {
            waits.lock().push(start.elapsed().as_secs());
            ready(Err(answer.clone()))
        };
        client.call::<(), _>(attempt).await.unwrap_err();
    }
    assert_eq!(*waits.lock(), [1, 0, 1]);
}
