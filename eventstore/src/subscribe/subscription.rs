//! A subscriber as the engine runs it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::handler::SubscriberCode;
use super::methods::{Methods, renamed_into};
use super::run::Target;
use super::{Retry, SubscriberSettings};
use crate::db::subscribers::Interest;
use crate::registry::{Members, Registry};
use crate::{Error, Normalizer, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Subscription {
    pub(crate) name: String,
    pub(crate) interest: Interest,
    pub(crate) target: Target,
    pub(crate) from_now: bool,
    pub(crate) policy: Policy,
}

#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub(crate) lanes: u32,
    pub(crate) batch: u32,
    pub(crate) retry: Retry,
    pub(crate) timeout: Duration,
    /// A reactor's calls at once, and the least time from the start of one to that of the next.
    pub(crate) concurrency: u32,
    pub(crate) call_spacing: Duration,
    /// Whether that time holds for all processes together.
    pub(crate) is_rate_shared: bool,
}

/// A year stands for "never", and keeps deadlines from overflowing.
const LONGEST: Duration = Duration::from_secs(365 * 86_400);

impl Policy {
    pub(crate) fn with_batch(batch: u32) -> Self {
        Self {
            lanes: 1,
            batch,
            retry: Retry::default(),
            timeout: DEFAULT_TIMEOUT,
            concurrency: 1,
            call_spacing: Duration::ZERO,
            is_rate_shared: false,
        }
    }

    pub(crate) fn overridden_by(self, settings: &SubscriberSettings) -> Self {
        Self {
            lanes: settings.lanes.unwrap_or(self.lanes),
            batch: settings.batch.unwrap_or(self.batch),
            retry: settings.retry.unwrap_or(self.retry),
            timeout: settings.timeout.unwrap_or(self.timeout).min(LONGEST),
            concurrency: settings.concurrency.unwrap_or(self.concurrency),
            call_spacing: settings
                .rate_limit
                .and_then(|(calls, per)| per.min(LONGEST).checked_div(calls))
                .unwrap_or(self.call_spacing),
            is_rate_shared: settings.rate_limit.map_or(self.is_rate_shared, |_| settings.is_rate_shared),
        }
    }
}

impl SubscriberCode {
    pub(crate) fn interest(&self, registry: &Registry) -> Interest {
        let entry = self.entry;
        let stored_names = |events: &mut dyn Iterator<Item = Members>| -> Vec<String> {
            let names: BTreeSet<&str> = events.flat_map(|events| registry.stored_names(events)).collect();
            names.into_iter().map(str::to_owned).collect()
        };
        let gates = || entry.starts_on.iter().chain(entry.ends_on).copied();
        let gating = stored_names(&mut gates());
        let gating_wholes = registry.split_into(|part| gating.iter().any(|name| name == part.current.name));
        let gating_wholes: BTreeSet<&str> =
            gating_wholes.flat_map(|family| family.names.iter().copied()).collect();
        let wholes: BTreeSet<&str> =
            Methods::of(entry, registry).wholes().chain(gating_wholes.iter().copied()).collect();

        let mut names = stored_names(&mut entry.handlers.iter().map(|handler| handler.events).chain(gates()));
        names.extend(renamed_into(entry, registry).chain(wholes).map(str::to_owned));
        let everything = entry.stream.is_none() && entry.catch_all().is_some();
        // These are what the inbox imports for it.
        let stream_types = if everything { registry.streams() } else { entry.stream.into_iter().collect() };
        Interest {
            names,
            stream_types: stream_types.into_iter().map(str::to_owned).collect(),
            everything,
            starts: stored_names(&mut entry.starts_on.iter().copied()),
            ends: stored_names(&mut entry.ends_on.iter().copied()),
            gating_wholes: gating_wholes.into_iter().map(str::to_owned).collect(),
            is_reactor: entry.concurrency.is_some(),
            ..Interest::default()
        }
    }

    pub(crate) fn subscription(
        &self,
        normalizer: &Normalizer,
        settings: [&SubscriberSettings; 2],
    ) -> Result<Subscription> {
        let entry = self.entry;
        let Some(handlers) = (self.bind)(&normalizer.services) else {
            return Err(Error::Configuration(format!(
                "the {} `{}` ({}) has no instance: give a `{}` to `.provide(..)` on the builder, \
                 implement `Default` for it, or leave it out with `.only([..])`",
                if entry.concurrency.is_some() { "reactor" } else { "subscriber" },
                entry.name,
                entry.location,
                entry.rust_name
            )));
        };
        let registry = normalizer.registry;
        let target = Target::Handlers(handlers, Arc::new(Methods::of(entry, registry)));
        let batch = if entry.is_bulk { 5000 } else { 500 };
        let declared = Policy {
            lanes: entry.lanes,
            concurrency: entry.concurrency.unwrap_or(1),
            ..Policy::with_batch(entry.batch.unwrap_or(batch))
        };
        Ok(Subscription {
            name: entry.name.to_owned(),
            interest: self.interest(registry),
            target,
            from_now: entry.from_now,
            policy: settings.into_iter().fold(declared, Policy::overridden_by),
        })
    }
}
