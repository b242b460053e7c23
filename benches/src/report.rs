//! Medians, spread and ratios, as Markdown tables and as JSON.

use std::fmt;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::plan::Row;
use crate::rounds::Samples;

#[derive(Serialize)]
pub struct Report {
    pub comparisons: Vec<Comparison>,
    samples: Samples,
}

#[derive(Serialize)]
pub struct Comparison {
    pub measure: &'static str,
    pub against: &'static str,
    pub unit: &'static str,
    ours: Spread,
    theirs: Spread,
    /// Of the ratios within each round, since the machine's speed drifts between rounds.
    pub ratio: Spread,
}

#[derive(Clone, Copy, Serialize)]
pub struct Spread {
    pub median: f64,
    pub lowest: f64,
    pub highest: f64,
}

impl Spread {
    fn of(values: &[f64]) -> Self {
        let mut sorted = values.to_vec();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        Self {
            median: sorted[last / 2].midpoint(sorted[last.div_ceil(2)]),
            lowest: sorted[0],
            highest: sorted[last],
        }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { median, lowest, highest } = *self;
        let decimals = if median < 100.0 { 2 } else { 0 };
        write!(f, "{median:.decimals$}")?;
        if lowest < highest { write!(f, " ({lowest:.decimals$} to {highest:.decimals$})") } else { Ok(()) }
    }
}

impl Report {
    pub fn new(rows: &[&Row], samples: Samples) -> Result<Self> {
        let compare = |&&Row { measure, against, trials, unit }: &&Row| {
            let of = |trial: &str| {
                samples[trial].get(unit).with_context(|| format!("{trial} gave no figure in {unit}"))
            };
            let (ours, theirs) = (of(trials[0])?, of(trials[1])?);
            let ratios: Vec<f64> = ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs).collect();
            let (ours, theirs, ratio) = (Spread::of(ours), Spread::of(theirs), Spread::of(&ratios));
            Ok(Comparison { measure, against, unit, ours, theirs, ratio })
        };
        Ok(Self { comparisons: rows.iter().map(compare).collect::<Result<_>>()?, samples })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Trial | Unit | Median (range) |\n|---|---|---|")?;
        for (trial, figures) in &self.samples {
            for (unit, values) in figures {
                writeln!(f, "| {trial} | {unit} | {} |", Spread::of(values))?;
            }
        }
        writeln!(f, "\n| Measure | Against | Unit | Ours | Theirs | Ratio |\n|---|---|---|---|---|---|")?;
        for Comparison { measure, against, unit, ours, theirs, ratio } in &self.comparisons {
            writeln!(f, "| {measure} | {against} | {unit} | {ours} | {theirs} | {ratio} |")?;
        }
        Ok(())
    }
}
