//! The dashboard, as a router to mount under any path, behind your own authentication.
//!
//! ```
//! # fn app<DB: eventstore::Backend>(store: &eventstore::EventStore<DB>) -> axum::Router {
//! let dashboard = eventstore::web::Dashboard::new(store.admin()).hosts(["ops.example.com"]);
//! axum::Router::new().nest("/events", dashboard.router())
//! # }
//! ```

mod changes;
mod events;
mod guard;
mod lists;
mod overview;
mod page;
mod search;
mod waiting;

use std::fmt;
use std::sync::Arc;

use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use axum::{Router, middleware};

use crate::admin::Admin;

/// The settings of a dashboard. It only reads unless told otherwise, and never shows personal values.
#[must_use]
pub struct Dashboard {
    admin: Admin,
    allows_changes: bool,
    hosts: Vec<String>,
    password: Option<String>,
    history: tokio::sync::Mutex<overview::History>,
}

impl Dashboard {
    /// A dashboard on the store that `admin` belongs to.
    pub fn new(admin: &Admin) -> Self {
        Self {
            admin: Admin { reveals: false, ..admin.clone() },
            allows_changes: false,
            hosts: Vec::new(),
            password: None,
            history: Default::default(),
        }
    }

    /// Switches on retry, skip, pause, resume and replay. Each asks for a confirmation.
    pub fn allow_changes(self) -> Self {
        Self { allows_changes: true, ..self }
    }

    /// The host names that it is reached by. Without them it answers only to `localhost` and to IP addresses,
    /// so that another site cannot reach it by pointing a name of its own at it.
    pub fn hosts<S: Into<String>>(self, hosts: impl IntoIterator<Item = S>) -> Self {
        Self { hosts: hosts.into_iter().map(Into::into).collect(), ..self }
    }

    /// Demands this password, with any user name, by HTTP Basic authentication.
    pub fn password(self, password: impl Into<String>) -> Self {
        Self { password: Some(password.into()), ..self }
    }

    /// The router, to serve or to `nest`.
    pub fn router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        let asset =
            |kind: &'static str, text: &'static str| get(async move || ([(CONTENT_TYPE, kind)], text));
        let dashboard = Arc::new(self);
        Router::new()
            .route("/", get(overview::show))
            .route("/overview", get(overview::show))
            .route("/waiting", get(waiting::show))
            .route("/log", get(events::log))
            .route("/stream", get(events::stream))
            .route("/event", get(events::event))
            .route("/search", get(search::show))
            .route("/timers", get(lists::timers))
            .route("/holes", get(lists::holes))
            .route("/quarantine", get(lists::quarantine))
            .route("/incidents", get(lists::incidents))
            .route("/catalogue", get(lists::catalogue))
            .route("/change", get(changes::confirm).post(changes::apply))
            .route("/style.css", asset("text/css; charset=utf-8", include_str!("../../templates/style.css")))
            .route(
                "/live.js",
                asset("text/javascript; charset=utf-8", include_str!("../../templates/live.js")),
            )
            .route("/icon.svg", asset("image/svg+xml", include_str!("../../templates/icon.svg")))
            .route_layer(middleware::from_fn_with_state(Arc::clone(&dashboard), guard::guard))
            .with_state(dashboard)
    }
}

impl fmt::Debug for Dashboard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dashboard")
            .field("allows_changes", &self.allows_changes)
            .field("hosts", &self.hosts)
            .finish_non_exhaustive()
    }
}
