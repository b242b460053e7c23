//! Runs the library, its peers and the floors in turn, and prints how they compare.

mod chart;
mod plan;
mod report;
mod rounds;
mod trials;

use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Parser;

/// Compares eventstore with its peers, and with the same work done without a library.
#[derive(Parser)]
#[command(name = "benches/run", bin_name = "benches/run")]
struct Arguments {
    /// Runs only the measures whose name holds one of these words
    words: Vec<String>,
    /// Measures how the costs grow with size, in place of the comparison
    #[arg(long)]
    growth: bool,
    /// [default: 5, or 1 with --growth]
    #[arg(long)]
    rounds: Option<NonZeroU32>,
    /// Also writes every figure to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also draws the ratios into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Each trial runs in a process of its own, started with this.
    #[arg(long, hide = true)]
    trial: Option<String>,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Arguments { words, growth, rounds, json, chart, trial } = Arguments::parse();
    if let Some(name) = trial {
        println!("{}", serde_json::to_string(&trials::run(&name).await?)?);
        return Ok(());
    }
    let (all, usual_rounds) = if growth { (plan::GROWTH, 1) } else { (plan::PEERS, 5) };
    let is_wanted = |row: &&plan::Row| {
        words.is_empty() || words.iter().any(|word| row.measure.to_lowercase().contains(&word.to_lowercase()))
    };
    let mut rows: Vec<&plan::Row> = all.iter().filter(is_wanted).collect();
    ensure!(!rows.is_empty(), "no measure has any of {words:?} in its name; try `append` or `drain`");

    let samples = rounds::run(&mut rows, rounds.map_or(usual_rounds, NonZeroU32::get)).await?;
    let report = report::Report::new(&rows, samples)?;
    print!("{report}");
    if let Some(file) = json {
        std::fs::write(file, serde_json::to_string_pretty(&report)?)?;
    }
    if let Some(file) = chart {
        std::fs::write(file, chart::draw(&report.comparisons))?;
    }
    Ok(())
}
