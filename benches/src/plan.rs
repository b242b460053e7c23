//! What is compared with what.

use serde::Serialize;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

pub struct Row {
    pub measure: &'static str,
    pub against: &'static str,
    /// The trial that is measured, and the one that it is divided by.
    pub trials: [&'static str; 2],
    pub unit: &'static str,
    pub target: Target,
}

const fn row(measure: &'static str, against: &'static str, trials: [&'static str; 2], target: Target) -> Row {
    Row { measure, against, trials, unit: "/s", target }
}

const fn timed(unit: &'static str, row: Row) -> Row {
    Row { unit, ..row }
}

#[rustfmt::skip]
pub const PEERS: &[Row] = {
    use Target::{AtLeast, AtMost, None};
    &[
        row("Append", "a bare outbox INSERT", ["append", "bare-append"], AtLeast(0.8)),
        row("Append", "obix, sqlx transaction", ["append", "obix-append-transaction"], AtLeast(1.7)),
        row("Append", "obix, own operation", ["append", "obix-append-operation"], AtLeast(1.0)),
        row("Append", "pgmq", ["append", "pgmq-append"], AtLeast(1.1)),
        row("Append beside the loop", "a bare outbox INSERT", ["append-sequenced", "bare-append"], None),
        row("Append beside the loop", "obix, own operation", ["append-sequenced", "obix-append-operation"], None),
        row("Drain, one lane", "obix, a commit per event", ["drain", "obix-drain-committing"], AtLeast(6.0)),
        row("Drain, one lane", "obix, collecting", ["drain", "obix-drain-collecting"], None),
        row("Drain, batches of one", "obix, a commit per event", ["drain-singly", "obix-drain-committing"], None),
        row("Drain, four lanes", "obix, collecting", ["drain-four-lanes", "obix-drain-collecting"], AtLeast(1.5)),
        row("Drain, bulk", "obix, bulk", ["drain-bulk", "obix-drain-bulk"], AtLeast(1.5)),
        row("Drain, bulk, runs of one", "obix, bulk", ["drain-bulk-short-runs", "obix-drain-bulk"], None),
        timed("ms", row("Latency", "obix, sqlx transaction", ["latency", "obix-latency-transaction"], AtMost(2.0))),
        timed("ms", row("Latency", "obix, own operation", ["latency", "obix-latency-operation"], None)),
        row("Relay", "lapin, 500 confirms in flight", ["relay", "bare-publish-many"], AtLeast(0.5)),
        row("Through the broker", "lapin, one confirm at a time", ["through-broker", "bare-publish-one"], AtLeast(3.0)),
        row("Decode", "serde_json", ["decode", "bare-decode"], AtLeast(0.9)),
        row("Decode, two upcasters", "serde_json", ["decode-upcasting", "bare-decode"], AtLeast(0.7)),
        row("SQLite append", "a bare outbox INSERT", ["sqlite-append", "bare-sqlite-append"], AtLeast(0.7)),
        row("SQLite drain", "a bare outbox loop", ["sqlite-drain", "bare-sqlite-drain"], AtLeast(0.7)),
    ]
};

#[rustfmt::skip]
pub const GROWTH: &[Row] = {
    use Target::None;
    const SIZES: [&str; 2] = ["stored-1000000", "stored-100000"];
    &[
        row("Drain of a million stored", "100,000", SIZES, None),
        timed("appends/s", row("Append to a million stored", "100,000", SIZES, None)),
        timed("MB", row("Memory with a million stored", "100,000", SIZES, None)),
        row("Effects of 50 subscribers", "one", ["drain-fifty", "drain"], None),
        row("Drain beside 10,000 parked streams", "none", ["drain-beside-parked", "drain"], None),
        timed("ms", row("A healthy event behind 3,000 failing streams", "no failures", ["outage", "no-outage"], None)),
        timed("recovery ms", row("Recovery of 3,000 streams", "no failures", ["outage", "no-outage"], None)),
        timed("ms", row("A retry in a stream of 500,000", "1,000", ["retry-500000", "retry-1000"], None)),
        timed("payload MB/s", row("Drain of 100 KB payloads", "200 bytes", ["drain-large", "drain"], None)),
        timed("last /s", row("Throughput under an old snapshot", "no snapshot", ["old-snapshot", "no-snapshot"], None)),
        timed("ms", row("Latency under an old snapshot", "no snapshot", ["old-snapshot", "no-snapshot"], None)),
        timed("queries a second", row("Idle loop with 50 subscribers", "one", ["idle-fifty", "idle"], None)),
        timed("s", row("Clean build of a crate of 200 events", "one event", ["build-200", "build-1"], None)),
    ]
};
