//! Frames over a pipe in memory, on a virtual clock.

use std::time::Duration;

use ballast_proto::peer::{self as wire, ExchangeResponse as Batch};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep};
use tonic::{Code, Status};

use super::frames::{MAX_FRAME_BYTES, Reader, send};
use crate::tests::damage;

fn replies(random: &mut StdRng, count: u64, max_bits: u32) -> Vec<Batch> {
    let reply = |id| {
        let bits = random.random_range(0..=max_bits);
        let mut data = vec![0; random.random_range(0..1 << bits)];
        random.fill(&mut data[..]);
        let reply = wire::Reply { id, data: data.into(), ..Default::default() };
        Batch { replies: vec![reply; 1 + id as usize % 2] }
    };
    (0..count).map(reply).collect()
}

async fn encoded(messages: Vec<Result<Batch, Status>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    send(&mut bytes, stream::iter(messages)).await.expect("a write to memory");
    bytes
}

async fn decoded(bytes: Vec<u8>) -> Result<Vec<Batch>, Status> {
    Reader::new(std::io::Cursor::new(bytes)).into_stream().try_collect().await
}

#[tokio::test(start_paused = true)]
async fn messages_arrive_whole_through_any_pipe_and_stay_so_while_they_are_held() {
    for (seed, pipe_bytes) in (0..).zip([3, 1_000, 70_000, 8 << 20]) {
        let sent = replies(&mut StdRng::seed_from_u64(seed), 60, if seed == 0 { 10 } else { 20 });
        let (mut near, far) = duplex(pipe_bytes);
        let with_pauses = stream::iter(sent.clone()).then(async |reply| {
            sleep(Duration::from_secs(if reply.replies[0].id % 7 == 0 { 60 } else { 0 })).await;
            Ok(reply)
        });
        let received = Reader::<_, Batch>::new(far).into_stream().try_collect::<Vec<_>>();
        let (_, received) = tokio::join!(send(&mut near, with_pauses.boxed()), received);
        assert!(received.unwrap() == sent, "through a pipe of {pipe_bytes} bytes");
    }
}

#[tokio::test]
async fn a_connection_that_breaks_anywhere_is_not_taken_for_complete() {
    let sent = replies(&mut StdRng::seed_from_u64(1), 5, 6);
    let bytes = encoded(sent.iter().cloned().map(Ok).collect()).await;
    for length in 0..bytes.len() {
        assert_eq!(decoded(bytes[..length].to_vec()).await.unwrap_err().code(), Code::Unavailable);
    }
    assert_eq!(decoded(bytes).await.unwrap(), sent);
}

#[tokio::test]
async fn a_failure_arrives_with_its_cause() {
    let failure = decoded(encoded(vec![Err(Status::aborted("why"))]).await).await.unwrap_err();
    assert_eq!((failure.code(), failure.message()), (Code::Aborted, "why"));
}

#[tokio::test(start_paused = true)]
async fn silence_ends_a_connection_and_an_oversized_frame_does_at_once() {
    let oversized = [&[1][..], &(MAX_FRAME_BYTES as u32 + 1).to_be_bytes()].concat();
    for (bytes, code, seconds) in
        [(&[1, 0, 0, 0, 9, 8][..], Code::Unavailable, 10), (&oversized, Code::OutOfRange, 0)]
    {
        let ((mut near, far), began) = (duplex(64), Instant::now());
        near.write_all(bytes).await.unwrap();
        let failure = Reader::<_, Batch>::new(far).next(MAX_FRAME_BYTES).await.unwrap_err();
        assert_eq!((failure.code(), began.elapsed().as_secs()), (code, seconds));
    }
}

#[tokio::test]
async fn damaged_frames_fail_or_give_no_more_than_was_sent() {
    let sent = replies(&mut StdRng::seed_from_u64(2), 4, 4);
    let (whole, mut failures) = (encoded(sent.into_iter().map(Ok).collect()).await, 0);
    for seed in 0..crate::tests::cases(2_000) {
        let mut bytes = whole.clone();
        damage(&mut bytes, &mut StdRng::seed_from_u64(seed));
        let length = bytes.len();
        match decoded(bytes).await {
            Ok(replies) => assert!(replies.iter().map(Batch::encoded_len).sum::<usize>() < length),
            Err(_) => failures += 1,
        }
    }
    assert!(failures > 500, "{failures}");
}
