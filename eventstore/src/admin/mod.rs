//! Seeing what waits, and mending it.

mod backlog;
mod blank;
mod blank_erased;
mod export;
mod inbox;
mod incidents;
pub(crate) mod privacy;
mod privacy_status;
mod prune;
mod reactors;
mod repair;
pub(crate) mod replay;
mod server;
mod status;
mod timers;
mod wait;
mod waiting;

use std::fmt;
use std::sync::Arc;

pub use blank_erased::Blanked;
pub use export::{HeldAbout, HeldIn};
pub use inbox::{Hole, Quarantined};
pub use incidents::Incident;
pub use privacy::Erasure;
pub use prune::{Prune, Pruned};
#[cfg(any(feature = "cli", feature = "web"))]
pub(crate) use repair::failed_stream;
pub use replay::Replay;
pub use status::{Finding, Status, SubscriberState, SubscriberStatus};
pub use timers::Timer;
pub use waiting::{Skipped, Waiting, WaitingState};

use crate::db::Conn;
pub use crate::db::incidents::IncidentKind;
use crate::db::names::Names;
use crate::db::subscribers;
use crate::runtime::Core;
use crate::text::{shorten, suggest};
use crate::{Error, Result};

/// Inspection and repair, from [`EventStore::admin`](crate::EventStore::admin).
///
/// Every call is safe while workers run, in this process or any other.
#[derive(Clone)]
pub struct Admin {
    pub(crate) core: Arc<Core>,
    /// The subscribers that this program has code for. The command on its own cannot know.
    pub(crate) linked: Option<Arc<[&'static str]>>,
    /// Whether its listings show what may be personal data. The command's do only when asked.
    pub(crate) reveals: bool,
    pub(crate) waiters: Arc<wait::Waiters>,
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin").finish_non_exhaustive()
    }
}

async fn unknown_subscriber(conn: &mut Conn, name: &str) -> Error {
    match subscribers::all(conn).await {
        Ok(known) => Error::NotFound(format!(
            "there is no subscriber {:?}. {}",
            shorten(name, 200),
            suggest(name, known.iter().map(|row| row.name.as_str()))
        )),
        Err(error) => error.into(),
    }
}

/// The name that the subscriber is stored under. `name` may be its present one or an earlier one.
pub(crate) async fn require_subscriber(conn: &mut Conn, name: &str) -> Result<String> {
    let key = Names::load(conn).await?.key_of(name).to_owned();
    match subscribers::all(conn).await?.iter().any(|row| row.key == key) {
        true => Ok(key),
        false => Err(unknown_subscriber(conn, name).await),
    }
}
