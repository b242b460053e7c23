//! Runs each trial once in each round, in a process and on a database of its own.

use std::collections::BTreeMap;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use sqlx::{Connection, PgConnection};
use workload::Figures;

use crate::plan::{NEEDS_POSTGRES_16, PEER_PREFIXES, Row};

/// By trial and unit, a value for each round.
pub type Samples = BTreeMap<&'static str, BTreeMap<String, Vec<f64>>>;

/// Takes out of `rows` those that this server cannot run.
pub async fn run(rows: &mut Vec<&Row>, rounds: u32) -> Result<Samples> {
    let url =
        std::env::var("POSTGRES_URL").context("POSTGRES_URL is not set; start this with benches/run")?;
    let mut server = PgConnection::connect(&url).await?;
    let is_durable =
        "select current_setting('fsync') = 'on' and current_setting('synchronous_commit') = 'on'";
    let is_durable: bool = sqlx::query_scalar(is_durable).fetch_one(&mut server).await?;
    ensure!(is_durable, "turn fsync and synchronous_commit on");
    let version: i32 = sqlx::query_scalar("select current_setting('server_version_num')::integer")
        .fetch_one(&mut server)
        .await?;
    for row in rows.extract_if(.., |row| version < 160_000 && row.trials.contains(&NEEDS_POSTGRES_16)) {
        eprintln!(
            "{} is left out: it needs PostgreSQL 16 or later, which POSTGRES_BIN can name",
            row.against
        );
    }

    let mut order: Vec<&'static str> = Vec::new();
    for trial in rows.iter().flat_map(|row| row.trials) {
        if !order.contains(&trial) {
            order.push(trial);
        }
    }
    let mut samples = Samples::new();
    for round in 1..=rounds {
        for trial in &order {
            for statement in [
                "drop database if exists trial with (force)",
                "drop database if exists trial_consumer with (force)",
                "create database trial",
                "checkpoint",
            ] {
                sqlx::raw_sql(statement).execute(&mut server).await?;
            }
            let figures = in_process(trial, url.rsplit_once('/').map_or(&url, |(server, _)| server))?;
            eprintln!("round {round} of {rounds}: {trial} {figures:.2?}");
            for (unit, value) in figures {
                samples.entry(trial).or_default().entry(unit).or_default().push(value);
            }
        }
        // So that nobody always goes first.
        order.reverse();
    }
    Ok(samples)
}

fn in_process(trial: &str, server: &str) -> Result<Figures> {
    let (own, is_peer) = (std::env::current_exe()?, PEER_PREFIXES.iter().any(|peer| trial.starts_with(peer)));
    let mut command = Command::new(if is_peer { own.with_file_name("peers") } else { own });
    command.args((!is_peer).then_some("--trial")).arg(trial).env("DATABASE_URL", format!("{server}/trial"));
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "the trial {trial} failed");
    Ok(serde_json::from_slice(&output.stdout)?)
}
