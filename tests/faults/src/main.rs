//! `eventstore-faults [SCENARIO] SEED [EVENTS FAULTS]` is the long run. With a role first, it is one of its workers.

use anyhow::{Result, bail, ensure};
use eventstore_faults::{Plan, Scenario, worker};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [role, database, broker, seed] = &arguments[..]
        && worker::ROLES.contains(&role.as_str())
    {
        let targets: Targets = std::env::var("RUST_LOG").as_deref().unwrap_or("warn").parse()?;
        tracing_subscriber::registry().with(fmt::layer().with_writer(std::io::stderr)).with(targets).init();
        return worker::work(role, database, broker, seed.parse()?).await;
    }
    let Some(plan) = plan(&arguments) else {
        let names: [&str; 7] = Scenario::ALL.map(|(name, _)| name);
        bail!("usage: scripts/faults [{}] SEED [EVENTS FAULTS]", names.join("|"));
    };
    let seed: u64 = plan.seed;
    // Dropping the run stops its servers.
    let report = tokio::select! {
        report = eventstore_faults::run(plan) => report?,
        _ = tokio::signal::ctrl_c() => bail!("interrupted"),
    };
    println!("seed {seed}: {report:#?}");
    ensure!(report.is_clean(), "a promise was broken");
    Ok(())
}

fn plan(arguments: &[String]) -> Option<Plan> {
    let first: &str = arguments.first()?;
    let (scenario, numbers) = match Scenario::ALL.into_iter().find(|(name, _)| *name == first) {
        Some((_, scenario)) => (scenario, &arguments[1..]),
        None => (Scenario::Crashes, arguments),
    };
    let (seed, events, faults) = match numbers {
        [seed] => (seed.parse().ok()?, 1_000_000, 500),
        [seed, events, faults] => (seed.parse().ok()?, events.parse().ok()?, faults.parse().ok()?),
        _ => return None,
    };
    Some(Plan { scenario, seed, events, faults, program: std::env::current_exe().ok()? })
}
