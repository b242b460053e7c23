//! `eventstore-faults SEED [EVENTS FAULTS]` is the long run. With a role first, it is one of its workers.

use anyhow::{Result, bail, ensure};
use eventstore_faults::{Plan, worker};

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (seed, events, faults) = match &arguments[..] {
        [role, database, broker, seed] => {
            tracing_subscriber::fmt()
                .with_max_level(tracing::Level::WARN)
                .with_writer(std::io::stderr)
                .init();
            return worker::work(role, database, broker, seed.parse()?).await;
        }
        [seed] => (seed.parse()?, 1_000_000, 500),
        [seed, events, faults] => (seed.parse()?, events.parse()?, faults.parse()?),
        _ => bail!("usage: scripts/faults SEED [EVENTS FAULTS]"),
    };
    let run = eventstore_faults::run(Plan {
        seed,
        events,
        faults,
        with_servers: true,
        program: std::env::current_exe()?,
    });
    // Dropping the run stops its servers.
    let report = tokio::select! {
        report = run => report?,
        _ = tokio::signal::ctrl_c() => bail!("interrupted"),
    };
    println!("seed {seed}: {report:#?}");
    ensure!(report.is_clean(), "a promise was broken");
    Ok(())
}
