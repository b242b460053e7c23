//! One run: start everything, strike while the bank works, let it drain, and audit.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use eventstore_tests::format_1_program;
use fastrand::Rng;

use crate::checker::Violations;
use crate::faults::Fault;
use crate::report::Report;
use crate::scenario::Scenario;
use crate::system::System;

pub struct Plan {
    pub scenario: Scenario,
    /// Decides the faults and the transfers. How the processes interleave is up to the machine.
    pub seed: u64,
    pub events: i64,
    pub faults: usize,
    /// This package's binary.
    pub program: PathBuf,
}

pub async fn run(plan: Plan) -> Result<Report> {
    let folder = tempfile::tempdir()?;
    let mut system: System = System::start(plan.scenario, plan.seed, folder.path()).await?;
    let report: Result<Report> = go(&mut system, &plan).await;
    report.with_context(|| {
        format!("seed {} failed. The workers said:\n{}", plan.seed, system.processes.last_words())
    })
}

async fn go(system: &mut System, plan: &Plan) -> Result<Report> {
    let started: Instant = Instant::now();
    let mut faults: BTreeMap<Fault, usize> = BTreeMap::new();
    let worked: Result<Vec<String>> = async {
        start_work(system, plan).await?;
        strike_all(system, plan, &mut faults).await?;
        system.drain(plan.events).await?;
        system.settle_status().await
    }
    .await;
    // The books of a run that got stuck often show why.
    let (status_mistakes, violations): (Vec<String>, [Violations; 4]) = match (worked, system.audit().await) {
        (Err(error), audit) => return Err(error.context(format!("{audit:?}, {:?}", system.damage))),
        (Ok(mistakes), audit) => (mistakes, audit?),
    };
    Ok(Report {
        scenario: plan.scenario,
        committed: system.bank().committed().await?,
        faults,
        damage: system.damage.clone(),
        violations,
        status_mistakes,
        took: started.elapsed(),
    })
}

async fn start_work(system: &mut System, plan: &Plan) -> Result<()> {
    if plan.scenario == Scenario::Releases {
        // Format 1 cannot pass personal values on.
        system.bank().execute("insert into unsigned_run values (1)").await?;
        // The old workers create the tables, and are busy when the new ones migrate them.
        system.start_workers(&format_1_program("worker"))?;
        system.until_a_new_event_is_handled().await?;
        system.allow(0, 1000).await?;
    } else {
        system.start_workers(&plan.program)?;
    }
    system.start_workers(&plan.program)?;
    if plan.scenario == Scenario::Restore {
        system.until_a_new_event_is_handled().await?;
        system.back_up().await?;
    }
    Ok(())
}

async fn strike_all(system: &mut System, plan: &Plan, struck: &mut BTreeMap<Fault, usize>) -> Result<()> {
    let (started, mut random) = (Instant::now(), Rng::with_seed(plan.seed));
    let step: i64 = plan.events / (plan.faults as i64 + 1) + 1;
    for (round, fault) in (1..).zip(Fault::deal(plan.faults, &plan.scenario.faults(), &mut random)) {
        // The quota spreads the faults over the whole run, and each strikes while work is under way.
        system.allow((round + 1) * step, step / 4).await?;
        let patience: Instant = Instant::now() + Duration::from_secs(6);
        let is_keeping_up = |(committed, handled): (i64, i64)| {
            committed >= (round - 1) * step && handled > (round - 12).max(0) * step
        };
        while !is_keeping_up(system.progress().await?) && Instant::now() < patience {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        tokio::time::sleep(Duration::from_millis(random.u64(0..250))).await;
        let count: &mut usize = struck.entry(fault).or_default();
        *count += 1;
        system
            .strike(fault, *count == 1, &mut random)
            .await
            .with_context(|| format!("fault {round}, {fault:?}"))?;
        if round % 50 == 0 {
            let (committed, handled) = system.progress().await?;
            eprintln!(
                "seed {}: {round} faults, {committed} committed, {handled} handled, {:.0?}",
                plan.seed,
                started.elapsed()
            );
        }
    }
    Ok(())
}
