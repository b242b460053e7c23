//! A connection that does not outlive its owner.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use lapin::Connection;

/// lapin keeps a connection open for as long as it knows of a consumer or a failed channel on it.
/// A consumer whose set-up was abandoned would then sit on its messages.
pub(super) struct OwnedConnection(Arc<Connection>);

impl OwnedConnection {
    pub(super) fn new(connection: Connection) -> Self {
        Self(Arc::new(connection))
    }
}

impl Deref for OwnedConnection {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl Drop for OwnedConnection {
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let connection = Arc::clone(&self.0);
        runtime.spawn(async move {
            let closed =
                tokio::time::timeout(Duration::from_secs(30), connection.close(200, "done".into())).await;
            tracing::trace!(?closed, "a connection to the broker was given up");
        });
    }
}
