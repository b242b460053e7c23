//! What is compared with what.

pub struct Row {
    pub measure: &'static str,
    pub against: &'static str,
    /// The trial that is measured, and the one that it is divided by.
    pub trials: [&'static str; 2],
    pub unit: &'static str,
}

const fn rate(measure: &'static str, against: &'static str, trials: [&'static str; 2]) -> Row {
    figure("/s", measure, against, trials)
}

const fn figure(
    unit: &'static str,
    measure: &'static str,
    against: &'static str,
    trials: [&'static str; 2],
) -> Row {
    Row { measure, against, trials, unit }
}

/// How the names of the trials in the program `peers` begin.
pub const PEER_PREFIXES: [&str; 6] = ["obix-", "pgmq-", "apalis-", "graphile-", "cqrs-es-", "disintegrate-"];
pub const NEEDS_POSTGRES_16: &str = "disintegrate-commands";

#[rustfmt::skip]
pub const PEERS: &[Row] = &[
    rate("Append", "a bare outbox INSERT", ["append", "bare-append"]),
    rate("Append", "obix, sqlx transaction", ["append", "obix-append-transaction"]),
    rate("Append", "obix, own operation", ["append", "obix-append-operation"]),
    rate("Append", "pgmq", ["append", "pgmq-append"]),
    rate("Append beside the loop", "a bare outbox INSERT", ["append-sequenced", "bare-append"]),
    rate("Append beside the loop", "obix, own operation", ["append-sequenced", "obix-append-operation"]),
    rate("Append, personal field", "without one", ["append-personal", "append"]),
    rate("Writers and a handler", "obix", ["live", "obix-live"]),
    rate("Writers and a handler", "pgmq", ["live", "pgmq-live"]),
    rate("Drain, one lane", "obix, a commit per event", ["drain", "obix-drain-committing"]),
    rate("Drain, one lane", "obix, collecting", ["drain", "obix-drain-collecting"]),
    rate("Drain, personal field", "without one", ["drain-personal", "drain"]),
    rate("Drain, batches of one", "obix, a commit per event", ["drain-singly", "obix-drain-committing"]),
    rate("Drain, four lanes", "obix, collecting", ["drain-four-lanes", "obix-drain-collecting"]),
    rate("Drain, bulk", "obix, bulk", ["drain-bulk", "obix-drain-bulk"]),
    rate("Drain, bulk, runs of one", "obix, bulk", ["drain-bulk-short-runs", "obix-drain-bulk"]),
    figure("ms", "Latency, median", "obix, sqlx transaction", ["latency", "obix-latency-transaction"]),
    figure("ms at the 99th percentile", "Latency, 99th percentile", "obix, sqlx transaction", ["latency", "obix-latency-transaction"]),
    figure("ms", "Latency, median", "obix, own operation", ["latency", "obix-latency-operation"]),
    rate("Reactor, 500 calls of 50 ms", "the limit", ["reactor-slow", "reactor-limit"]),
    rate("Reactor, empty, a stream each", "apalis", ["reactor-many-streams", "apalis-jobs"]),
    rate("Reactor, empty, a stream each", "graphile_worker", ["reactor-many-streams", "graphile-jobs"]),
    rate("Reactor, empty, 4,000 streams", "graphile_worker", ["reactor", "graphile-jobs"]),
    rate("Commands", "cqrs-es", ["commands", "cqrs-es-commands"]),
    rate("Commands beside the loop", "disintegrate", ["commands-sequenced", NEEDS_POSTGRES_16]),
    figure("ms", "Load of 100,000 with snapshots", "100 without", ["load-snapshot", "load"]),
    rate("Relay", "lapin, 500 confirms in flight", ["relay", "bare-publish-many"]),
    rate("Through the broker", "lapin, one confirm at a time", ["through-broker", "bare-publish-one"]),
    rate("Decode", "serde_json", ["decode", "bare-decode"]),
    rate("Decode, two upcasters", "serde_json", ["decode-upcasting", "bare-decode"]),
    rate("SQLite append", "a bare outbox INSERT", ["sqlite-append", "bare-sqlite-append"]),
    rate("SQLite drain", "a bare outbox loop", ["sqlite-drain", "bare-sqlite-drain"]),
    figure("s", "Clean build of 200 events", "serde and schemars", ["build", "bare-build"]),
];

const SIZES: [&str; 2] = ["stored-10000000", "stored-100000"];

#[rustfmt::skip]
pub const GROWTH: &[Row] = &[
    figure("appends/s", "Ten million stored: append", "100,000", SIZES),
    figure("bulk/s", "Ten million stored: bulk drain of all", "100,000", SIZES),
    rate("Ten million stored: drain", "100,000", SIZES),
    figure("ms to load", "Ten million stored: load", "100,000", SIZES),
    figure("ms for status", "Ten million stored: status", "100,000", SIZES),
    figure("ms for the slowest page", "Ten million stored: dashboard", "100,000", SIZES),
    figure("ms to start", "Ten million stored: start-up", "100,000", SIZES),
    figure("MB", "Ten million stored: memory", "100,000", SIZES),
    figure("bytes an event", "Ten million stored: size", "100,000", SIZES),
    rate("Effects of 50 subscribers", "one", ["drain-fifty", "drain"]),
    rate("Drain beside 10,000 parked streams", "none", ["drain-beside-parked", "drain"]),
    figure("ms", "A healthy event behind 3,000 failing streams", "no failures", ["outage", "no-outage"]),
    figure("recovery ms", "Recovery of 3,000 streams", "no failures", ["outage", "no-outage"]),
    figure("ms", "A retry in a stream of 500,000", "1,000", ["retry-500000", "retry-1000"]),
    figure("payload MB/s", "Drain of 100 KB payloads", "200 bytes", ["drain-large", "drain"]),
    figure("last /s", "Throughput under an old snapshot", "no snapshot", ["old-snapshot", "no-snapshot"]),
    figure("ms", "Latency under an old snapshot", "no snapshot", ["old-snapshot", "no-snapshot"]),
    figure("queries a second", "Idle loop with 50 subscribers", "one", ["idle-fifty", "idle"]),
];
