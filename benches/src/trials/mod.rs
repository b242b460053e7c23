//! The trials of the library and of the floors. Each checks its count of effects.

mod aggregates;
mod broker;
mod build;
mod decode;
mod failures;
mod growth;
mod model;
mod personal;
mod postgres;
mod reactors;
mod size;
mod sqlite;

use anyhow::{Result, bail};
use workload::{BACKLOG, BULK_BACKLOG, Figures, SLOW_BACKLOG};

pub async fn run(name: &str) -> Result<Figures> {
    let usual = eventstore::SubscriberSettings::new();
    match name {
        "append" => postgres::append(false).await,
        "append-sequenced" => postgres::append(true).await,
        "bare-append" => postgres::bare_append().await,
        "drain" => postgres::drain("each", usual, BACKLOG).await,
        "drain-singly" => postgres::drain("each", usual.batch(1), SLOW_BACKLOG).await,
        "drain-four-lanes" => postgres::drain("each", usual.lanes(4), BACKLOG).await,
        "drain-bulk" => postgres::drain("bulk", usual, BULK_BACKLOG).await,
        "drain-bulk-short-runs" => postgres::drain_short_runs().await,
        "latency" => postgres::latency().await,
        "relay" => broker::relay().await,
        "through-broker" => broker::through().await,
        "bare-publish-many" => broker::bare_publish(500, BACKLOG).await,
        "bare-publish-one" => broker::bare_publish(1, SLOW_BACKLOG).await,
        "decode" => decode::current().await,
        "decode-upcasting" => decode::upcasting().await,
        "bare-decode" => decode::bare(),
        "sqlite-append" => sqlite::append().await,
        "bare-sqlite-append" => sqlite::bare_append().await,
        "sqlite-drain" => sqlite::drain().await,
        "bare-sqlite-drain" => sqlite::bare_drain().await,
        "append-personal" => personal::append().await,
        "drain-personal" => personal::drain().await,
        "live" => postgres::live().await,
        "reactor" => reactors::empty(workload::STREAMS).await,
        "reactor-many-streams" => reactors::empty(BULK_BACKLOG).await,
        "reactor-slow" => reactors::slow().await,
        "reactor-limit" => Ok(reactors::limit()),
        "commands" => aggregates::commands(false).await,
        "commands-sequenced" => aggregates::commands(true).await,
        "load" => aggregates::load().await,
        "load-snapshot" => aggregates::load_with_snapshots().await,
        "stored-100000" => size::stored(100_000).await,
        "stored-10000000" => size::stored(10_000_000).await,
        "drain-fifty" => growth::fifty_subscribers().await,
        "drain-beside-parked" => growth::beside_parked().await,
        "outage" => failures::outage(true).await,
        "no-outage" => failures::outage(false).await,
        "retry-500000" => failures::retry_in_stream_of(500_000).await,
        "retry-1000" => failures::retry_in_stream_of(1_000).await,
        "drain-large" => growth::large_payloads().await,
        "old-snapshot" => growth::million_live(true).await,
        "no-snapshot" => growth::million_live(false).await,
        "idle" => growth::idle(&["each"]).await,
        "idle-fifty" => growth::idle(model::FIFTY).await,
        "build" => build::events(),
        "bare-build" => build::bare(),
        _ => bail!("there is no trial named {name:?}"),
    }
}
