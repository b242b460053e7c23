//! What services say to each other in order to catch up. Any of it may be lost or come twice.
//!
//! A producer announces its `head`. A consumer that has not compared that far sends `compare`, and
//! gets the streams' last sequences as `heads`. Where its own are lower it has a hole, which it asks
//! the producer to `resend`. The events follow, and then `resent`.
//!
//! A consumer also has the producer `check` the events that it has imported, and learns from `checked`
//! which of them the producer has lost.

use serde::{Deserialize, Serialize};

use crate::streams::limits::check_id;

/// The CloudEvents `type` of them all.
pub(in crate::broker) const TYPE: &str = "_eventstore.control";
/// How many positions of the log one `heads` covers.
pub(in crate::broker) const COMPARED_AT_ONCE: i64 = 2000;
/// How many streams one `resend` asks for.
pub(in crate::broker) const ASKED_AT_ONCE: u32 = 200;
const MAX_STREAM_TYPES: usize = 1000;
const MAX_NUMBER: i64 = 1 << 62;

/// A place in a producer's log.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::broker) struct Mark {
    pub(in crate::broker) position: i64,
    /// The id of the event there, unless it is pruned. It gives away a log that was restored or recreated.
    pub(in crate::broker) anchor: Option<String>,
}

impl Mark {
    pub(in crate::broker) fn agrees_with(&self, other: &Self) -> bool {
        self.position == other.position
            && self.anchor.as_ref().zip(other.anchor.as_ref()).is_none_or(|(ours, theirs)| ours == theirs)
    }
}

/// A stream's type and id.
pub(in crate::broker) type StreamName = (String, String);

/// What a consumer believes about one of the producer's events.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::broker) struct Claim {
    pub(in crate::broker) stream: StreamName,
    pub(in crate::broker) sequence: i64,
    pub(in crate::broker) id: String,
    /// Its sequence at the consumer; none if it is held.
    pub(in crate::broker) stored_as: Option<i64>,
    pub(in crate::broker) is_lost: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::broker) struct Check {
    /// Where the producer's log ended at its last answer.
    pub(in crate::broker) known: Mark,
    /// The part of the consumer's log that this is about.
    pub(in crate::broker) after: i64,
    pub(in crate::broker) through: i64,
    pub(in crate::broker) events: Vec<Claim>,
    /// Streams in which the producer was seen to go back. The consumer wants to know where they end now.
    pub(in crate::broker) branched: Vec<StreamName>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::broker) struct Checked {
    /// These three are the question's.
    pub(in crate::broker) known: Mark,
    pub(in crate::broker) after: i64,
    pub(in crate::broker) through: i64,
    /// Whether the log still leads through `known`. If not, earlier answers are void.
    pub(in crate::broker) is_same_log: bool,
    pub(in crate::broker) head: Mark,
    pub(in crate::broker) corrections: Vec<Claim>,
    pub(in crate::broker) heads: Vec<(StreamName, i64)>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(in crate::broker) enum Control {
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
    Check(Check),
    Checked(Checked),
    /// To the sender's own service: the token that its database has.
    Probe {
        token: String,
    },
    /// The answer of a process whose database lacks that token.
    Mismatch {
        token: String,
    },
    /// To all: two live databases use the sender's name.
    SharedName,
    /// From a later release.
    #[serde(other)]
    Unknown,
}

impl Control {
    /// For logs.
    pub(in crate::broker) fn kind(&self) -> &'static str {
        match self {
            Self::Hello => "hello",
            Self::Head { .. } => "head",
            Self::Compare { .. } => "compare",
            Self::Heads { .. } => "heads",
            Self::Resend { .. } => "resend",
            Self::Resent { .. } => "resent",
            Self::Check(_) => "check",
            Self::Checked(_) => "checked",
            Self::Probe { .. } => "probe",
            Self::Mismatch { .. } => "mismatch",
            Self::SharedName => "shared_name",
            Self::Unknown => "unknown",
        }
    }

    /// Whether the sender will say it again anyway.
    pub(in crate::broker) fn is_announcement(&self) -> bool {
        matches!(self, Self::Hello | Self::Head { .. }) || self.is_about_a_shared_name()
    }

    /// Whether it says the same as an `earlier` one from its sender, or the same about a later moment.
    pub(in crate::broker) fn repeats(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::Hello, Self::Hello) | (Self::SharedName, Self::SharedName) => true,
            (Self::Probe { token }, Self::Probe { token: other })
            | (Self::Mismatch { token }, Self::Mismatch { token: other }) => token == other,
            (Self::Head { stream_types, .. }, Self::Head { stream_types: other, .. }) => {
                stream_types == other
            }
            (Self::Compare { after, stream_types }, Self::Compare { after: mark, stream_types: types })
            | (
                Self::Heads { asked_after: after, stream_types, .. },
                Self::Heads { asked_after: mark, stream_types: types, .. },
            ) => (after, stream_types) == (mark, types),
            (Self::Resend { ranges }, Self::Resend { ranges: other }) => ranges == other,
            (Self::Check(Check { known, after, through, .. }), Self::Check(other)) => {
                (known, after, through) == (&other.known, &other.after, &other.through)
            }
            (Self::Checked(Checked { known, after, through, .. }), Self::Checked(other)) => {
                (known, after, through) == (&other.known, &other.after, &other.through)
            }
            _ => false,
        }
    }

    pub(in crate::broker) fn may_make_holes_due(&self) -> bool {
        matches!(self, Self::Hello | Self::Heads { .. } | Self::Resent { .. } | Self::Checked(_))
    }

    /// Whether it matters to the sender's own service too.
    pub(in crate::broker) fn is_about_a_shared_name(&self) -> bool {
        matches!(self, Self::Probe { .. } | Self::Mismatch { .. } | Self::SharedName)
    }

    /// Whether it is an answer that takes this service's catching up a step further.
    pub(in crate::broker) fn is_progress(&self) -> bool {
        match self {
            Self::Heads { asked_after, through, .. } => asked_after != through,
            Self::Checked(checked) => {
                checked.after != checked.through || !checked.is_same_log || !checked.corrections.is_empty()
            }
            other => matches!(other, Self::Resent { .. }),
        }
    }

    pub(in crate::broker) fn parse(data: &str) -> Result<Self, String> {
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
        let claims = |claims: &[Claim]| {
            at_most(claims.len(), 2 * COMPARED_AT_ONCE as usize)?;
            claims.iter().try_for_each(|claim| {
                stream(&claim.stream).and(check_id("event id", &claim.id))?;
                claim.stored_as.iter().chain([&claim.sequence]).try_for_each(number)
            })
        };
        let heads = |heads: &[(StreamName, i64)]| {
            at_most(heads.len(), 2 * COMPARED_AT_ONCE as usize)?;
            heads.iter().try_for_each(|(name, sequence)| stream(name).and(number(sequence)))
        };
        match self {
            Self::Hello | Self::SharedName | Self::Unknown => Ok(()),
            Self::Probe { token } | Self::Mismatch { token } => check_id("token", token),
            Self::Check(Check { known, after, through, events, branched }) => {
                mark(known).and(number(after)).and(number(through)).and(claims(events))?;
                at_most(branched.len(), COMPARED_AT_ONCE as usize)
                    .and_then(|()| branched.iter().try_for_each(stream))
            }
            Self::Checked(checked) => {
                mark(&checked.known)
                    .and(mark(&checked.head))
                    .and(number(&checked.after))
                    .and(number(&checked.through))?;
                claims(&checked.corrections).and(heads(&checked.heads))
            }
            Self::Head { head, stream_types } => {
                mark(head).and(types(stream_types.as_deref().unwrap_or_default()))
            }
            Self::Compare { after, stream_types } => mark(after).and(types(stream_types)),
            Self::Heads { asked_after, through, stream_types, streams, .. } => {
                mark(asked_after).and(mark(through)).and(types(stream_types)).and(heads(streams))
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
