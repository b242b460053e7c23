//! Looking in a timer's streams for the events that prevent it.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::names::{Bearing, Names};
use crate::Result;
use crate::db::timers::{self, LatestOfKind, TimerRow};
use crate::db::{Conn, StreamKey, events};
use crate::registry::Kind;
use crate::runtime::Core;
use crate::streams::Recorded;
use crate::streams::read::recorded;

/// A stream is remembered if at least so many of its events were read. Else each of its timers would read them again.
const WORTH_KEEPING: i64 = 100;
const MOST_STREAMS_KEPT: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    Fire,
    /// This release cannot read an event that may have a part which prevents it.
    Unknown,
    Drop,
}

/// What a stretch of one stream holds.
#[derive(Default)]
struct Summary {
    after: i64,
    through: i64,
    /// The id of the event at `through`, which shows that the stream is still the same.
    anchor: Option<String>,
    /// By name, the sequence of the last such event or part.
    latest: HashMap<String, i64>,
    /// The same for the events whose parts are not known.
    unreadable: HashMap<String, i64>,
    /// The same by the name and the version that events are stored as.
    stored: HashMap<(String, u32), i64>,
}

fn raise(sequences: &mut HashMap<String, i64>, name: &str, sequence: i64) {
    let highest: &mut i64 = sequences.entry(name.to_owned()).or_default();
    *highest = sequence.max(*highest);
}

impl Summary {
    fn verdict(&self, after: i64, name: &str, bearing: Bearing) -> Verdict {
        let has =
            |sequences: &HashMap<String, i64>| sequences.get(name).is_some_and(|sequence| *sequence > after);
        match bearing {
            Bearing::Prevents if has(&self.latest) => Verdict::Drop,
            Bearing::Split if has(&self.unreadable) => Verdict::Unknown,
            Bearing::SplitElsewhere(highest)
                if self.stored.iter().any(|((stored, version), sequence)| {
                    stored == name && i64::from(*version) <= highest && *sequence > after
                }) =>
            {
                Verdict::Unknown
            }
            _ => Verdict::Fire,
        }
    }

    /// Adds the parts of the split events between two sequences.
    async fn add_parts(
        &mut self,
        core: &Core,
        conn: &mut Conn,
        stream: &StreamKey,
        range: (i64, i64),
    ) -> Result<()> {
        let ((mut after, through), mut more): ((i64, i64), bool) = (range, true);
        while more {
            let page = events::read(conn, None, stream, after, through, 1000).await?;
            (more, after) = (page.more, page.rows.last().map_or(through, |(last, ())| last.sequence));
            for event in recorded(core, conn, None, page).await?.iter().filter(|event| event.may_split()) {
                match part_names(event) {
                    Some(names) => {
                        names.iter().for_each(|name| raise(&mut self.latest, name, event.sequence()))
                    }
                    None => raise(&mut self.unreadable, event.name(), event.sequence()),
                }
            }
        }
        Ok(())
    }
}

/// `None` if the upcaster fails.
fn part_names(event: &Recorded) -> Option<Vec<String>> {
    let parts: Vec<Recorded> = catch_unwind(AssertUnwindSafe(|| event.parts())).ok()?.ok()?;
    Some(parts.iter().map(|part| part.name().to_owned()).collect())
}

/// The summaries of the long streams that timers have looked into.
#[derive(Default)]
pub(super) struct Summaries(HashMap<StreamKey, Summary>);

impl Summaries {
    /// One for each timer. `heads` are the streams of their types and ids, whatever their source.
    pub(super) async fn verdicts(
        &mut self,
        core: &Core,
        conn: &mut Conn,
        names: &Names,
        (due, heads): (&[TimerRow], &[(StreamKey, i64)]),
    ) -> Result<Vec<Verdict>> {
        let mut by_local_name: HashMap<StreamKey, Vec<&(StreamKey, i64)>> = HashMap::new();
        for head in heads {
            by_local_name.entry(head.0.clone().imported_from("")).or_default().push(head);
        }
        // Each of a timer's streams that has grown, the sequence after which it counts, and its last.
        let grown = |timer: &TimerRow| -> Vec<(&StreamKey, i64, i64)> {
            let streams =
                by_local_name.get(&timer.stream).filter(|_| timer.has_unless()).into_iter().flatten();
            let after = |stream: &StreamKey| timer.unless.0.after.get(&stream.source).copied().unwrap_or(0);
            streams
                .map(|(stream, last)| (stream, after(stream), *last))
                .filter(|(_, after, last)| last > after)
                .collect()
        };
        let mut wanted: HashMap<&StreamKey, (i64, i64)> = HashMap::new();
        for (stream, after, last) in due.iter().flat_map(grown) {
            let range: &mut (i64, i64) = wanted.entry(stream).or_insert((after, last));
            range.0 = range.0.min(after);
        }
        let summaries: HashMap<&StreamKey, Summary> = self.read(core, conn, wanted).await?;

        let verdict = |timer: &TimerRow| {
            let streams = grown(timer)
                .into_iter()
                .filter_map(|(stream, after, _)| Some((summaries.get(stream)?, after)));
            let each = streams.flat_map(|(summary, after)| {
                names
                    .bearing_on(&timer.unless.0.names)
                    .map(move |(name, bearing)| summary.verdict(after, name, bearing))
            });
            each.max().unwrap_or(Verdict::Fire)
        };
        let verdicts: Vec<Verdict> = due.iter().map(verdict).collect();
        self.keep(conn, summaries).await.map(|()| verdicts)
    }

    /// Reads what the kept summaries lack of these ranges.
    async fn read<'k>(
        &mut self,
        core: &Core,
        conn: &mut Conn,
        wanted: HashMap<&'k StreamKey, (i64, i64)>,
    ) -> Result<HashMap<&'k StreamKey, Summary>> {
        let kept: Vec<(&StreamKey, i64)> =
            wanted.keys().filter_map(|stream| Some((*stream, self.0.get(*stream)?.through))).collect();
        let anchors: HashMap<&StreamKey, Option<String>> =
            kept.iter().map(|(stream, _)| *stream).zip(events::ids_at(conn, &kept).await?).collect();
        let (mut summaries, mut ranges): (Vec<Summary>, Vec<(&StreamKey, i64, i64)>) = Default::default();
        for (stream, (after, last)) in wanted {
            let summary: Summary = match self.0.remove(stream) {
                Some(kept) if kept.after <= after && anchors.get(stream) == Some(&kept.anchor) => kept,
                // From the start, so that no later timer can reach further back again.
                Some(_) => Summary::default(),
                None => Summary { after, through: after, ..Summary::default() },
            };
            ranges.push((stream, summary.through, last));
            summaries.push(Summary { through: last, ..summary });
        }

        let mut split: HashMap<usize, i64> = HashMap::new();
        for LatestOfKind { range, name, version, sequence } in
            timers::latest_of_each_kind(conn, &ranges).await?
        {
            let Some(summary) = summaries.get_mut(range as usize) else { continue };
            raise(&mut summary.latest, &name, sequence);
            summary.stored.insert((name.clone(), version), sequence);
            match core.normalizer.registry.family(Kind::Event, &name) {
                Some(family) if family.splitter_for(version).is_some() => {
                    let through: &mut i64 = split.entry(range as usize).or_default();
                    *through = sequence.max(*through);
                }
                Some(family) if family.reads(version) => {}
                _ => raise(&mut summary.unreadable, &name, sequence),
            }
        }
        for (index, through) in split {
            let (stream, after, _) = ranges[index];
            summaries[index].add_parts(core, conn, stream, (after, through)).await?;
        }
        Ok(ranges.into_iter().map(|(stream, ..)| stream).zip(summaries).collect())
    }

    async fn keep(&mut self, conn: &mut Conn, mut summaries: HashMap<&StreamKey, Summary>) -> Result<()> {
        summaries.retain(|_, summary| summary.through - summary.after >= WORTH_KEEPING);
        if self.0.len() + summaries.len() > MOST_STREAMS_KEPT {
            self.0.clear();
        }
        let (ends, summaries): (Vec<(&StreamKey, i64)>, Vec<Summary>) =
            summaries.into_iter().map(|(stream, summary)| ((stream, summary.through), summary)).unzip();
        for (((stream, _), summary), anchor) in
            ends.iter().zip(summaries).zip(events::ids_at(conn, &ends).await?)
        {
            self.0.insert((*stream).clone(), Summary { anchor, ..summary });
        }
        Ok(())
    }
}
