//! What services say to each other in order to catch up. Any of it may be lost or come twice.
//!
//! A producer announces its `head`. A consumer that has not compared that far sends `compare`, and
//! gets the streams' last sequences as `heads`. Where its own are lower it has a hole, which it asks
//! the producer to `resend`. The events follow, and then `resent`.

use serde::{Deserialize, Serialize};

use crate::store::limits::check_id;

/// The CloudEvents `type` of them all.
pub(super) const TYPE: &str = "_eventstore.control";
/// How many positions of the log one `heads` covers.
pub(super) const COMPARED_AT_ONCE: i64 = 2000;
/// How many streams one `resend` asks for.
pub(super) const ASKED_AT_ONCE: u32 = 200;
const MAX_STREAM_TYPES: usize = 1000;
const MAX_NUMBER: i64 = 1 << 62;

/// A place in a producer's log.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Mark {
    pub(super) position: i64,
    /// The id of the event there, unless it is pruned. It gives away a log that was restored or recreated.
    pub(super) anchor: Option<String>,
}

impl Mark {
    pub(super) fn agrees_with(&self, other: &Self) -> bool {
        self.position == other.position
            && self.anchor.as_ref().zip(other.anchor.as_ref()).is_none_or(|(ours, theirs)| ours == theirs)
    }
}

/// A stream's type and id.
pub(super) type StreamName = (String, String);

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(super) enum Control {
    /// To all, on connecting.
    Hello,
    /// How far the sender has published, and which stream types; `None` for all.
    Head {
        head: Mark,
        stream_types: Option<Vec<String>>,
    },
    Compare {
        after: Mark,
        stream_types: Vec<String>,
    },
    Heads {
        asked_after: Mark,
        through: Mark,
        more: bool,
        stream_types: Vec<String>,
        streams: Vec<(StreamName, i64)>,
    },
    /// Each stream's events after the first sequence, up to the second.
    Resend {
        ranges: Vec<(StreamName, i64, i64)>,
    },
    Resent {
        /// The streams of which a part was sent.
        unfinished: Vec<StreamName>,
        /// Those for which the answer had no room.
        #[serde(default)]
        unsent: Vec<StreamName>,
        refused: Vec<(StreamName, String)>,
    },
    /// From a later release.
    #[serde(other)]
    Unknown,
}

impl Control {
    /// Whether the sender will say it again anyway.
    pub(super) fn is_repeated(&self) -> bool {
        matches!(self, Self::Hello | Self::Head { .. })
    }

    /// Whether it is an answer that takes this service's catching up a step further.
    pub(super) fn is_progress(&self) -> bool {
        match self {
            Self::Heads { asked_after, through, .. } => asked_after != through,
            other => matches!(other, Self::Resent { .. }),
        }
    }

    pub(super) fn parse(data: &str) -> Result<Self, String> {
        let control: Self = serde_json::from_str(data).map_err(|error| error.to_string())?;
        control.check().map(|()| control)
    }

    /// Everything in it reaches the database, so it is held to the same limits as an event.
    fn check(&self) -> Result<(), String> {
        let number = |number: &i64| {
            if (0..=MAX_NUMBER).contains(number) { Ok(()) } else { Err(format!("{number} is out of range")) }
        };
        let mark = |mark: &Mark| {
            number(&mark.position).and_then(|()| mark.anchor.iter().try_for_each(|id| check_id("anchor", id)))
        };
        let stream = |(stream_type, id): &StreamName| {
            check_id("stream type", stream_type).and_then(|()| check_id("stream id", id))
        };
        let at_most = |count: usize, limit: usize| {
            if count <= limit {
                Ok(())
            } else {
                Err(format!("a list has {count} entries; the limit is {limit}"))
            }
        };
        let types = |names: &[String]| {
            at_most(names.len(), MAX_STREAM_TYPES)
                .and_then(|()| names.iter().try_for_each(|name| check_id("stream type", name)))
        };
        match self {
            Self::Hello | Self::Unknown => Ok(()),
            Self::Head { head, stream_types } => {
                mark(head).and(types(stream_types.as_deref().unwrap_or_default()))
            }
            Self::Compare { after, stream_types } => mark(after).and(types(stream_types)),
            Self::Heads { asked_after, through, stream_types, streams, .. } => {
                mark(asked_after).and(mark(through)).and(types(stream_types))?;
                at_most(streams.len(), 2 * COMPARED_AT_ONCE as usize)?;
                streams.iter().try_for_each(|(name, sequence)| stream(name).and(number(sequence)))
            }
            Self::Resend { ranges } => {
                at_most(ranges.len(), ASKED_AT_ONCE as usize)?;
                ranges.iter().try_for_each(|(name, after, through)| {
                    stream(name).and(number(after)).and(number(through))
                })
            }
            Self::Resent { unfinished, unsent, refused } => {
                at_most(unfinished.len() + unsent.len() + refused.len(), 2 * ASKED_AT_ONCE as usize)?;
                unfinished
                    .iter()
                    .chain(unsent)
                    .chain(refused.iter().map(|(name, _)| name))
                    .try_for_each(stream)
            }
        }
    }
}
