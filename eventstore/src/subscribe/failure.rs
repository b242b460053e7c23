//! Why an event failed, and how long its stream then waits.

use std::any::Any;
use std::time::Duration;

use super::{HandlerError, Retry};
use crate::Result;
use crate::db::Conn;
use crate::db::events::EventRow;
use crate::db::waiting::{PUT_OFF, State, WaitingStream, reason_for_error};
use crate::runtime::{Core, clock};
use crate::vault::reasons::Exposure;

pub(super) const WITHHELD: &str =
    "the error's text may quote personal data; see `eventstore parked --personal`";

/// The longest wait after a failure that used up no attempt.
pub(super) const LONGEST_FREE_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// Uses up an attempt.
    Handler,
    Permanent,
    /// The handler has said how long to wait. Uses up no attempt.
    PutOff(Duration),
    /// The event needs a newer program.
    TooNew,
    /// A deadlock, a lost connection or the like. Uses up no attempt.
    Database,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Failure {
    pub(super) kind: Kind,
    pub(super) reason: String,
    /// The personal data that the reason may quote.
    pub(super) exposure: Exposure,
}

/// Encrypts the reason of a stream that has just failed, if it may quote personal data.
pub(super) async fn protect(
    core: &Core,
    conn: &mut Conn,
    entry: &mut WaitingStream,
    exposure: &Exposure,
) -> Result<()> {
    let wait = entry.reason.find(": ").filter(|_| entry.is_put_off());
    let (plain, quoted) = entry.reason.split_at(wait.map_or(0, |end| end + 2));
    entry.reason = format!("{plain}{}", exposure.seal(core, conn, quoted).await?);
    Ok(())
}

impl Failure {
    pub(super) fn new(kind: Kind, reason: String) -> Self {
        Self { kind, reason, exposure: Exposure::default() }
    }

    /// The reason, for places that no erasure reaches.
    pub(super) fn public_reason(&self) -> &str {
        if self.exposure.is_none() { &self.reason } else { WITHHELD }
    }

    pub(super) fn of_error(error: &HandlerError, met_newer_data: bool) -> Self {
        Self::new(if met_newer_data { Kind::TooNew } else { error.kind }, error.to_string())
    }

    pub(super) fn of_panic(panic: &(dyn Any + Send)) -> Self {
        let text = panic.downcast_ref::<&str>().copied();
        let text =
            text.or_else(|| panic.downcast_ref::<String>().map(String::as_str)).unwrap_or("no message");
        Self::new(Kind::Handler, format!("the handler panicked: {text}"))
    }

    pub(super) fn of_timeout(timeout: Duration) -> Self {
        let reason = format!(
            "the handler timed out after {timeout:?}; make it quicker, or raise `timeout` on the builder"
        );
        Self::new(Kind::Handler, reason)
    }

    /// The state of the event's stream after this failure. `before` is its state so far, if it was waiting.
    pub(super) fn waiting_stream(
        &self,
        event: &EventRow,
        before: Option<&WaitingStream>,
        retry: Retry,
        now: i64,
    ) -> WaitingStream {
        let before = before.filter(|entry| entry.sequence == event.sequence && entry.state != State::Ready);
        let (used, since) = before.map_or((0, now), |entry| (entry.attempts, entry.since));
        // The time for which a handler has asked to wait was no time of failing.
        let ends_a_wait =
            before.is_some_and(WaitingStream::is_put_off) && !matches!(self.kind, Kind::PutOff(_));
        let since = if ends_a_wait { now } else { since };
        // The column is a signed 32-bit one.
        let one_more = (used + 1).min(i32::MAX as u32);
        let free_wait = (clock::between(since, now) / 2).clamp(Duration::from_secs(1), LONGEST_FREE_WAIT);
        let (state, attempts, delay) = match (self.kind, retry.delay(one_more)) {
            (Kind::Handler, Some(delay)) => (State::Retrying, one_more, Some(delay)),
            (Kind::Handler | Kind::Permanent, _) => (State::Parked, one_more, None),
            // Even a delay of zero must not keep a test's standing clock busy for ever.
            (Kind::PutOff(delay), _) => (State::Retrying, used, Some(delay.max(Duration::from_millis(1)))),
            (Kind::TooNew, _) => (State::Upgrade, used, Some(free_wait)),
            (Kind::Database, _) => (State::Retrying, used, Some(free_wait)),
        };
        WaitingStream {
            stream: event.stream.clone(),
            sequence: event.sequence,
            position: event.position.unwrap_or_default(),
            state,
            attempts,
            since,
            retry_at: delay.map(|delay| now + clock::micros(delay)),
            reason: crate::text::storable(&match self.kind {
                Kind::PutOff(delay) => format!("{PUT_OFF} {delay:?}: {}", self.reason),
                _ => reason_for_error(&self.reason),
            }),
        }
    }
}
