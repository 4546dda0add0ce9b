//! The demo's result.

use std::sync::atomic::Ordering::Relaxed;

use ballast_model::units::Bytes;
use serde::Serialize;

use super::checked_volume::Findings;
use super::moves::Moves;
use super::node_loss::NodeLoss;
use super::responses::{Measurement, Responses};
use super::scenario::{self, PAGE_BYTES, Schedule};
use crate::output::{View, count, fields, milliseconds, table};
use crate::view::job::JobKind;

/// A load that is sent this late on average shows that the process is waiting for a processor.
const BUSY_MACHINE_LATE_MS: f64 = 1.0;

/// What was measured, what was moved and what the checks found.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    emulated: bool,
    duration_seconds: f64,
    offered_requests_per_second: f64,
    before: Measurement,
    after: Measurement,
    promotions: u64,
    cross_node_promotions: u64,
    demotions: u64,
    volume_swaps: u64,
    volume_moves: u64,
    moved_bytes: u64,
    node_loss: Option<NodeLoss>,
    verified_bytes: u64,
    mismatches: u64,
    io_errors: u64,
}

impl Report {
    pub fn new(
        schedule: Schedule,
        responses: &Responses,
        moves: &Moves,
        node_loss: Option<NodeLoss>,
        findings: &Findings,
    ) -> Self {
        Self {
            emulated: true,
            duration_seconds: schedule.duration.as_secs_f64(),
            offered_requests_per_second: scenario::requests_per_second(),
            before: responses.before(),
            after: responses.after(),
            promotions: moves.pages(|job| job.kind == JobKind::Promote),
            cross_node_promotions: moves
                .pages(|job| job.kind == JobKind::Promote && job.crosses_nodes),
            demotions: moves.pages(|job| job.kind == JobKind::Demote),
            volume_swaps: moves.done(JobKind::Swap),
            volume_moves: moves.done(JobKind::Move),
            moved_bytes: moves.pages(|_| true) * PAGE_BYTES,
            node_loss,
            verified_bytes: findings.verified_bytes.load(Relaxed),
            mismatches: findings.mismatches.load(Relaxed),
            io_errors: findings.io_errors.load(Relaxed),
        }
    }
}

impl View for Report {
    fn text(&self) -> String {
        let row = |label: &str, before: f64, after: f64| {
            let (factor, way) = if after <= before {
                (before / after, "faster")
            } else {
                (after / before, "slower")
            };
            let change = format!("{factor:.1} times {way}");
            vec![label.to_owned(), milliseconds(before), milliseconds(after), change]
        };
        let response = table(
            &["RESPONSE", "BEFORE", "AFTER", ""],
            [
                row("mean", self.before.mean_ms, self.after.mean_ms),
                row("99th percentile", self.before.p99_ms, self.after.p99_ms),
            ],
        );
        let volumes = format!(
            "{}, {}",
            count(self.volume_swaps, "swap"),
            count(self.volume_moves, "one-way move")
        );
        let pages = format!(
            "{} promoted ({} across nodes), {} demoted",
            self.promotions, self.cross_node_promotions, self.demotions
        );
        let checked = format!(
            "{} right, {}, {}",
            Bytes(self.verified_bytes),
            count(self.mismatches, "wrong block"),
            count(self.io_errors, "I/O error")
        );
        let work = fields([
            ("Volumes", volumes),
            ("Pages", pages),
            ("Copied", format!("{}, while the clients kept working", Bytes(self.moved_bytes))),
            ("Node lost", self.node_loss.as_ref().map(NodeLoss::failover).unwrap_or_default()),
            ("Rebuilt", self.node_loss.as_ref().map(NodeLoss::rebuild).unwrap_or_default()),
            ("Read back", checked),
        ]);
        let late_ms = self.before.mean_late_ms.max(self.after.mean_late_ms);
        let caveat = if late_ms < BUSY_MACHINE_LATE_MS {
            String::new()
        } else {
            format!(
                "\n\nThis machine was busy: requests were sent {} late on average. The times\n\
                 above include its delays, and so say less about the drives.",
                milliseconds(late_ms)
            )
        };
        let rate = self.offered_requests_per_second;
        format!(
            "\nResult on emulated drives, at {rate} requests a second throughout\n\n{response}\n\n{work}{caveat}"
        )
    }
}
