//! Imported streams whose producer went back in time.
//!
//! Such a producer gives a second event the same sequence. The store keeps both, so from there on the
//! sequences here are higher than the producer's. A branch is a stretch in which that shift is constant.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use sqlx::Result;

use crate::db::sql::{Column, args, sql};
use crate::db::{Conn, StreamKey};

/// By first stored sequence, the shift. The last may have no event yet, and then says what is expected next.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Branches(Vec<(i64, i64)>);

impl Branches {
    /// The shift of the next event.
    pub(crate) fn shift(&self) -> i64 {
        self.0.last().map_or(0, |(_, shift)| *shift)
    }

    #[cfg(feature = "rabbitmq")]
    pub(crate) fn starts_at(&self, stored: i64) -> bool {
        self.0.iter().any(|(first, _)| *first == stored)
    }

    pub(crate) fn producer_sequence(&self, stored: i64) -> i64 {
        stored - self.0.iter().rev().find(|(first, _)| *first <= stored).map_or(0, |(_, shift)| *shift)
    }

    /// The stored sequences of each branch up to `last`, and its shift. The newest comes first.
    pub(crate) fn stretches(&self, last: i64) -> impl Iterator<Item = (RangeInclusive<i64>, i64)> {
        let newest_first = self.0.iter().rev().copied().chain([(1, 0)]);
        newest_first
            .scan(last, |end, (first, shift)| Some((first..=std::mem::replace(end, first - 1), shift)))
    }

    /// Where events with this sequence of the producer's are stored. The newest comes first.
    pub(crate) fn places_of(&self, sequence: i64, last: i64) -> impl Iterator<Item = i64> {
        self.stretches(last).filter_map(move |(stored, shift)| {
            Some(sequence.saturating_add(shift)).filter(|place| stored.contains(place))
        })
    }

    /// Makes `stored`, which is past the last event, the place for the producer's `sequence`.
    pub(crate) fn continue_with(&mut self, stored: i64, sequence: i64) {
        self.0.truncate(self.0.partition_point(|(first, _)| *first < stored));
        if self.shift() != stored - sequence {
            self.0.push((stored, stored - sequence));
        }
    }

    /// Leaves at most one branch before that of the sequence `pruned`. The events of those branches are gone, and
    /// all that still matters is which of the producer's sequences they had, since those may come again as repeats.
    pub(crate) fn merge_pruned(&mut self, pruned: i64) {
        let count = self.0.partition_point(|(first, _)| *first <= pruned).saturating_sub(1);
        let Some(end) = self.0.get(count).map(|(first, _)| first - 1) else { return };
        let ends = Self(self.0[..count].to_vec());
        let ends = ends.stretches(end).filter(|(stored, _)| !stored.is_empty());
        // The stream begins with the sequences up to `highest`, and the one branch repeats the last of them.
        if let Some(highest) =
            ends.map(|(stored, shift)| stored.end() - shift).max().filter(|highest| *highest <= end)
        {
            self.0.splice(..count, (highest < end).then_some((highest + 1, end - highest)));
        }
    }
}

/// Streams that have none are left out.
pub(crate) async fn of(conn: &mut Conn, streams: &[&StreamKey]) -> Result<HashMap<StreamKey, Branches>> {
    let mut found: HashMap<StreamKey, Branches> = HashMap::new();
    if streams.is_empty() {
        return Ok(found);
    }
    let of = sql!(
        "select stream_type, stream_id, source, first_sequence, shift from eventstore_branches
         where (stream_id, stream_type, source) in
             (select stream_id, stream_type, source from {given $1: stream_type text, stream_id text, source text})
         order by first_sequence"
    );
    let rows: Vec<(StreamKey, i64, i64)> =
        conn.all(of, args![StreamKey::columns(streams, |stream| stream)]).await?;
    for (stream, first, shift) in rows {
        found.entry(stream).or_default().0.push((first, shift));
    }
    Ok(found)
}

pub(crate) async fn save(conn: &mut Conn, stream: &StreamKey, branches: &Branches) -> Result<()> {
    let save = sql!(
        "insert into eventstore_branches as b (stream_type, stream_id, source, first_sequence, shift)
         select $1, $2, $3, first_sequence, shift from {given $4: first_sequence bigint, shift bigint} where true
         on conflict (stream_id, stream_type, source, first_sequence) do update set shift = excluded.shift
         where b.shift <> excluded.shift"
    );
    // A branch that had no event yet is gone once the one before it goes on.
    let delete_others = sql!(
        "delete from eventstore_branches where stream_type = $1 and stream_id = $2 and source = $3
         and first_sequence not in (select first_sequence from {given $4: first_sequence bigint, shift bigint})"
    );
    for statement in [save, delete_others] {
        let table: Vec<Column<'_>> = vec![
            Column::ints(&branches.0, |(first, _)| *first),
            Column::ints(&branches.0, |(_, shift)| *shift),
        ];
        conn.execute(statement, args![&stream.stream_type, &stream.stream_id, &stream.source, table]).await?;
    }
    Ok(())
}

/// Of the event `e`: its producer no longer has it.
macro_rules! is_lost {
    () => {
        "((select i.id from eventstore_incidents i
           where i.stream_id = e.stream_id and i.stream_type = e.stream_type and i.source = e.source
           and i.sequence = e.sequence and i.kind = 'lost_by_producer') is not null)"
    };
}
pub(in crate::db) use is_lost;

/// The highest of the producer's sequences among the events up to `last` that it is not known to have lost.
pub(crate) async fn last_surviving(
    conn: &mut Conn,
    stream: &StreamKey,
    branches: &Branches,
    last: i64,
) -> Result<Option<i64>> {
    let highest = sql!(concat!(
        "select max((
             select e.sequence from eventstore_events e
             where e.stream_type = $1 and e.stream_id = $2 and e.source = $3
             and e.sequence between given.lowest and given.highest and not ",
        is_lost!(),
        " order by e.sequence desc limit 1) - given.shift)
         from {given $4: lowest bigint, highest bigint, shift bigint}"
    ));
    let stretches: Vec<(RangeInclusive<i64>, i64)> = branches.stretches(last).collect();
    let table: Vec<Column<'_>> = vec![
        Column::ints(&stretches, |(stored, _)| *stored.start()),
        Column::ints(&stretches, |(stored, _)| *stored.end()),
        Column::ints(&stretches, |(_, shift)| *shift),
    ];
    conn.one(highest, args![&stream.stream_type, &stream.stream_id, &stream.source, table]).await
}

/// Stored events of one stream that their producer no longer has.
#[derive(Debug, PartialEq)]
pub(crate) struct Loss {
    pub(crate) sequences: RangeInclusive<i64>,
    /// Spares those that are younger.
    pub(crate) recorded_until: i64,
}

impl Loss {
    /// Makes one of each run of neighbours. A restore loses long runs, and each loss costs a statement.
    fn joined(losses: &[Self]) -> Vec<Self> {
        let mut sorted: Vec<&Self> = losses.iter().collect();
        sorted.sort_by_key(|loss| *loss.sequences.start());
        let runs = sorted.chunk_by(|one, next| {
            one.recorded_until == next.recorded_until
                && one.sequences.end().checked_add(1) == Some(*next.sequences.start())
        });
        runs.map(|run| Self {
            sequences: *run[0].sequences.start()..=*run[run.len() - 1].sequences.end(),
            recorded_until: run[0].recorded_until,
        })
        .collect()
    }
}

pub(crate) async fn report_lost(
    conn: &mut Conn,
    stream: &StreamKey,
    losses: &[Loss],
    now: i64,
) -> Result<()> {
    // Pruned events have no ids any more, so they are named together.
    let report = sql!(
        "insert into eventstore_incidents (kind, stream_type, stream_id, source, sequence, last_sequence, detail, noticed_at)
         select 'lost_by_producer', $1, $2, $3, sequence, last_sequence, detail, $7 from (
             select $4 as sequence, {least}($5, pruned_sequence) as last_sequence, '' as detail from eventstore_streams
             where stream_type = $1 and stream_id = $2 and source = $3 and pruned_sequence >= $4
             union all
             select sequence, sequence, event_id from eventstore_events
             where stream_type = $1 and stream_id = $2 and source = $3 and sequence between $4 and $5 and recorded_at <= $6
         ) lost where true order by sequence on conflict (stream_id, stream_type, source, sequence, kind) do nothing"
    );
    let (StreamKey { stream_type, stream_id, source }, mut count) = (stream, 0);
    for Loss { sequences, recorded_until } in Loss::joined(losses) {
        let arguments =
            args![stream_type, stream_id, source, *sequences.start(), *sequences.end(), recorded_until, now];
        count += conn.execute(report, arguments).await?;
    }
    if count > 0 {
        tracing::warn!(%stream, count, "the producer no longer has events that were imported; see `eventstore incidents`");
    }
    Ok(())
}

/// For an event that its producer turns out to have after all.
pub(crate) async fn withdraw_loss(conn: &mut Conn, stream: &StreamKey, sequence: i64) -> Result<()> {
    let withdraw = sql!(
        "delete from eventstore_incidents
         where stream_type = $1 and stream_id = $2 and source = $3 and sequence = $4 and kind = 'lost_by_producer'"
    );
    conn.execute(withdraw, args![&stream.stream_type, &stream.stream_id, &stream.source, sequence])
        .await
        .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_pruned_branches_keeps_the_stored_places_and_which_sequences_were_pruned() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut before, mut sequence) = (Branches::default(), 0);
            for stored in 1..=40 {
                sequence = if random.u8(..5) == 0 { random.i64(1..=sequence + 1) } else { sequence + 1 };
                before.continue_with(stored, sequence);
            }
            let (mut after, pruned) = (before.clone(), random.i64(0..=40));
            after.merge_pruned(pruned);
            assert!(after.0.iter().filter(|(first, _)| *first <= pruned).count() <= 2, "seed {seed}");
            for sequence in 1..=41 {
                let known = |branches: &Branches| {
                    let (gone, kept): (Vec<i64>, Vec<i64>) =
                        branches.places_of(sequence, 40).partition(|place| *place <= pruned);
                    (gone.is_empty(), kept, branches.producer_sequence(pruned), branches.shift())
                };
                assert_eq!(known(&after), known(&before), "seed {seed}");
            }
        }
    }

    #[test]
    fn only_neighbours_that_spare_the_same_events_are_joined() {
        let losses = [(3..=3, 9), (1..=2, 9), (4..=4, 9), (6..=6, 9), (7..=i64::MAX, 5), (8..=8, 5)];
        let joined =
            Loss::joined(&losses.map(|(sequences, recorded_until)| Loss { sequences, recorded_until }));
        assert_eq!(
            Vec::from_iter(joined.into_iter().map(|loss| (loss.sequences, loss.recorded_until))),
            [(1..=4, 9), (6..=6, 9), (7..=i64::MAX, 5), (8..=8, 5)]
        );
    }
}
