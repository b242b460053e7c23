//! Notices a second live database under this service's name, such as a staging copy.
//!
//! A process sends its database's token to its own service. A process whose database has an older token
//! says so. If the first database still has its token then, there are two. One database that went back
//! in time can have an older token again, but not a newer one.

use std::time::{Duration, Instant};

use crate::broker::connection::Messenger;
use crate::broker::error::Interruption;
use crate::broker::queries::query;
use crate::broker::transport::Route;
use crate::broker::wire::control::Control;
use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::service;
use crate::runtime::Core;

/// A copy begins with the same token, so each process replaces it at its start and then this often.
const TOKEN_LIFETIME: Duration = Duration::from_secs(60);

pub(super) struct Twins<'a> {
    pub(super) core: &'a Core,
    pub(super) messenger: Messenger,
    pub(super) token_replaced: Option<Instant>,
}

impl Twins<'_> {
    pub(super) async fn probe(&mut self) -> Result<(), Interruption> {
        let fresh = self
            .token_replaced
            .is_none_or(|at| at.elapsed() > TOKEN_LIFETIME)
            .then(|| uuid::Uuid::now_v7().to_string());
        let token = query!(self, |conn| service::token(conn, fresh.as_deref()).await).await?;
        self.token_replaced = fresh.map(|_| Instant::now()).or(self.token_replaced);
        let Some(token) = token.filter(|token| !token.is_empty()) else { return Ok(()) };
        self.tell_twice(self.own_route(), &Control::Probe { token }).await
    }

    pub(super) async fn on_probe(&self, token: String) -> Result<(), Interruption> {
        // Tokens are UUIDv7, so their text is in the order of their times.
        if query!(self, |conn| service::token(conn, None).await).await?.is_some_and(|own| own >= token) {
            return Ok(());
        }
        self.tell_twice(self.own_route(), &Control::Mismatch { token }).await
    }

    pub(super) async fn on_mismatch(&self, token: &str) -> Result<(), Interruption> {
        if !self.has_token(token).await? {
            return Ok(());
        }
        self.on_shared_name(&self.messenger.service).await?;
        self.tell_twice(Route::AllServices, &Control::SharedName).await
    }

    pub(super) async fn on_shared_name(&self, name: &str) -> Result<(), Interruption> {
        let message = format!(
            "two live databases use the service name {name:?}, so their events are mixed and each gets only a part of its messages. \
             Stop the copy, and give it an exchange or a virtual host of its own"
        );
        let report = Report::about(IncidentKind::SharedName, name, message, self.core.now());
        query!(self, |conn| incidents::raise(conn, &report).await).await?;
        Ok(())
    }

    async fn has_token(&self, token: &str) -> Result<bool, Interruption> {
        Ok(query!(self, |conn| service::token(conn, None).await).await?.as_deref() == Some(token))
    }

    fn own_route(&self) -> Route {
        Route::Service(self.messenger.service.clone())
    }

    /// A queue deals its messages out in turn, so a single one could reach the same process every time.
    async fn tell_twice(&self, route: Route, control: &Control) -> Result<(), Interruption> {
        self.messenger.tell(route.clone(), control).await?;
        Ok(self.messenger.tell(route, control).await?)
    }
}
