//! Moves many idle lanes past events that they do not take, with a few statements for all of them.

use std::collections::HashMap;

use crate::Result;
use crate::db::lanes::{LaneOutline, Survey};
use crate::db::overview::{self, Tally};
use crate::db::subscribers::Interest;
use crate::db::{Conn, Purpose};

/// For fewer lanes, their own batches cost no more than a sweep, and start sooner.
pub(super) const MANY_LANES: usize = 8;
/// A lane that is further behind reads the log by itself.
const REACH: i64 = 1000;

/// Afterwards `survey` shows the lanes that have nothing to do at the head. `interests` has one for each lane, unless it is working.
///
/// While `writing_would_wait`, their checkpoints are left for a later sweep.
pub(super) async fn sweep(
    conn: &mut Conn,
    survey: &mut Survey,
    interests: Vec<Option<&Interest>>,
    writing_would_wait: bool,
) -> Result<()> {
    let head: i64 = survey.head;
    let is_near =
        |(_, lane): &(Option<&Interest>, &mut LaneOutline)| (head - REACH..head).contains(&lane.position);
    let near = interests.into_iter().zip(&mut survey.lanes).filter(is_near);
    let idle: Vec<(&Interest, &mut LaneOutline)> =
        near.filter_map(|(interest, lane)| Some((interest?, lane))).collect();
    let Some(lowest) = idle.iter().map(|(_, lane)| lane.position).min().filter(|_| idle.len() > MANY_LANES)
    else {
        return Ok(());
    };
    let mut tx = conn.begin(Purpose::Scan).await?;
    let tallies: Vec<Tally> = overview::tallies(&mut *tx, lowest, head).await?;
    let subscribers: Vec<String> = idle.iter().map(|(_, lane)| lane.subscriber.clone()).collect();
    let newest: HashMap<String, Vec<String>> = overview::newest_names(&mut *tx, &subscribers).await?;
    tx.commit().await?;

    let has_work = |interest: &Interest, lane: &LaneOutline| {
        // What a newer release takes must wait for it.
        let is_newer = |name: &String| newest.get(&lane.subscriber).is_some_and(|names| names.contains(name));
        tallies.iter().any(|tally| {
            tally.last_position > lane.position && (tally.is_for(interest) || is_newer(&tally.name))
        })
    };
    let mut passing: Vec<&mut LaneOutline> =
        idle.into_iter().filter(|(interest, lane)| !has_work(interest, lane)).map(|(_, lane)| lane).collect();
    let passed: Vec<usize> = match writing_would_wait || passing.is_empty() {
        true => (0..passing.len()).collect(),
        false => overview::advance(conn, &Vec::from_iter(passing.iter().map(|lane| &**lane)), head).await?,
    };
    passed.into_iter().for_each(|index| passing[index].position = head);
    Ok(())
}
