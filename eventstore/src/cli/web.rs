//! `web`.

use std::io;
use std::net::SocketAddr;

use super::console::{Console, Exit, Outcome, Stop};
use super::linked::shutdown_signal;
use crate::admin::Admin;
use crate::web::Dashboard;

/// Not a flag, which other users of the machine could see.
const PASSWORD: &str = "EVENTSTORE_WEB_PASSWORD";

pub(super) async fn serve(
    console: &Console,
    admin: &Admin,
    address: &str,
    allows_changes: bool,
    hosts: Vec<String>,
) -> Outcome {
    let addresses: Vec<SocketAddr> = tokio::net::lookup_host(address)
        .await
        .map_err(|error| {
            Stop::Usage(format!(
                "{address:?} is no address to listen on ({error}); write it as 127.0.0.1:7878"
            ))
        })?
        .collect();
    let mut dashboard = Dashboard::new(admin).hosts(hosts);
    match std::env::var(PASSWORD).ok().filter(|password| !password.is_empty()) {
        Some(password) => dashboard = dashboard.password(password),
        None if addresses.iter().all(|address| address.ip().is_loopback()) => {}
        None => {
            return Err(Stop::Usage(format!(
                "other machines can reach {address}, so it needs a password; set {PASSWORD}"
            )));
        }
    }
    if allows_changes {
        dashboard = dashboard.allow_changes();
    }
    let shutdown = shutdown_signal()?;
    let listener = tokio::net::TcpListener::bind(&addresses[..]).await;
    let listener = listener
        .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))?;
    console.line(format_args!("The dashboard is at http://{}/", listener.local_addr()?))?;
    tokio::select! {
        ended = axum::serve(listener, dashboard.router()).into_future() => ended?,
        _ = shutdown => {}
    }
    Ok(Exit::Fine)
}
