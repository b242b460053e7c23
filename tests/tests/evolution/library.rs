//! The events of a lending library, of which one was renamed, one is split and one is retired.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use eventstore::{
    Context, HandlerResult, Personal, ReactorContext, aggregate, event, reactor, subscriber, upcast,
};
use serde::{Deserialize, Serialize};

#[event(stream = "shelf", name = "added", aliases = ["put"])]
pub struct Added {
    pub title: String,
}

#[event(stream = "shelf", name = "filled")]
pub struct Filled {
    pub titles: Vec<String>,
}

#[upcast(from = 1)]
fn one_by_one(old: Filled) -> Vec<Added> {
    old.titles.into_iter().map(|title| Added { title }).collect()
}

#[event(stream = "shelf", name = "dusted", retired)]
struct Dusted;

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", content = "amount")]
pub enum Fee {
    Free,
    Cents(i32),
}

#[event(stream = "shelf", name = "lent")]
pub struct Lent {
    #[schemars(length(max = 5))]
    pub to: Personal<String>,
    #[schemars(length(max = 2))]
    pub notes: BTreeMap<String, String>,
    pub fee: Fee,
}

impl Lent {
    pub fn to(name: &str) -> Self {
        Self { to: Personal::new("reader-1", name.to_owned()), notes: BTreeMap::new(), fee: Fee::Free }
    }
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Shelf {
    pub titles: Vec<String>,
    pub loans: u32,
}

#[aggregate(stream = "shelf", snapshot_every = 1)]
impl Shelf {
    fn added(&mut self, event: Added) {
        self.titles.push(event.title);
    }

    fn lent(&mut self, _: Lent) {
        self.loans += 1;
    }
}

/// What the handlers were called with.
#[derive(Clone, Default)]
pub struct Seen(Arc<Mutex<Vec<String>>>);

impl Seen {
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

#[subscriber(name = "catalogue")]
impl<DB: eventstore::Backend> Seen {
    async fn list(&self, event: Added, cx: &mut Context<'_, DB>) -> HandlerResult {
        let id = cx.event().stream_id().to_owned();
        let shelf = cx.load::<Shelf>(&id).await?.state;
        self.0.lock().unwrap().push(format!("{} of {}", event.title, shelf.titles.len()));
        Ok(())
    }
}

#[reactor(name = "newsletter", from = "beginning")]
impl Seen {
    async fn announce(&self, event: Added, _: &ReactorContext) -> HandlerResult {
        self.0.lock().unwrap().push(event.title);
        Ok(())
    }
}
