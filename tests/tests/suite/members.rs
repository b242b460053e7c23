//! Events whose first versions had personal data in plain fields, which upcasters now wrap.

use std::time::Duration;

use chrono::NaiveDate;
use eventstore::{
    Context, HandlerResult, Personal, Value, aggregate, event, json, normalize, subscriber, upcast,
};
use serde::{Deserialize, Serialize};

#[event(stream = "member", name = "joined")]
pub struct JoinedV1 {
    pub id: String,
    pub name: String,
    pub born: NaiveDate,
    pub plan: String,
}

#[event(stream = "member", name = "joined", version = 2)]
#[derive(Debug, PartialEq)]
pub struct Joined {
    pub name: Personal<String>,
    pub born: Personal<NaiveDate>,
    pub plan: String,
}

#[upcast(from = 1)]
fn protect_the_member(old: JoinedV1) -> Joined {
    assert_ne!(old.plan, "broken", "an upcaster may panic");
    Joined { name: Personal::new(&old.id, old.name), born: Personal::new(old.id, old.born), plan: old.plan }
}

fn birthday() -> NaiveDate {
    NaiveDate::from_ymd_opt(1987, 6, 5).unwrap()
}

pub fn joined_v1(id: &str, name: &str) -> JoinedV1 {
    JoinedV1 { id: id.to_owned(), name: name.to_owned(), born: birthday(), plan: "gold".to_owned() }
}

pub fn joined(id: &str, name: &str) -> Joined {
    Joined {
        name: Personal::new(id, name.to_owned()),
        born: Personal::new(id, birthday()),
        plan: "gold".to_owned(),
    }
}

/// It is split, by an upcaster on JSON.
#[event(stream = "member", name = "family_joined")]
pub struct FamilyJoined {
    pub members: Vec<(String, String)>,
}

#[upcast(from = 1, of = FamilyJoined)]
fn one_by_one(old: Value) -> Result<Vec<Joined>, serde_json::Error> {
    let wrap =
        |member: &Value, value: Value| json!({ "__personal__": { "subject": member[0], "value": value } });
    let one = |member: &Value| json!({ "name": wrap(member, member[1].clone()), "born": wrap(member, json!("2000-01-01")), "plan": "family" });
    old["members"].as_array().into_iter().flatten().map(one).map(serde_json::from_value).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Diet {
    Vegan,
    Kosher,
}

#[normalize(name = "member.card")]
pub struct CardV1 {
    pub id: String,
    pub diet: Diet,
}

#[normalize(name = "member.card", version = 2)]
pub struct Card {
    pub diet: Personal<Diet>,
}

#[upcast(from = 1)]
fn protect_the_card(old: CardV1) -> Card {
    Card { diet: Personal::new(old.id, old.diet) }
}

/// Only the value inside it has a new version.
#[event(stream = "member", name = "carded")]
pub struct Carded {
    pub card: Card,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Roll(pub Vec<String>);

#[aggregate(stream = "member", snapshot_every = 2)]
impl Roll {
    fn joined(&mut self, event: Joined) {
        self.0.push(event.name.into_inner().unwrap_or("?".to_owned()));
    }
}

#[derive(Default)]
struct Office;

#[subscriber(name = "office")]
impl<DB> Office {
    async fn quote(&self, event: Joined, _: &mut Context<'_, DB>) -> HandlerResult {
        event.name.get().map_or(Ok(()), |name| Err(format!("no card for {name}").into()))
    }
}

#[subscriber(name = "office.raw", stream = "member")]
impl<DB> Office {
    async fn refuse(&self, _: eventstore::Recorded, _: &mut Context<'_, DB>) -> HandlerResult {
        Err(eventstore::HandlerError::permanent("closed"))
    }
}

#[subscriber(name = "office.slow", lanes = 4, batch = 10)]
impl<DB> Office {
    async fn copy_slowly(&self, event: Joined, cx: &mut Context<'_, DB>) -> HandlerResult {
        if event.name.get().is_some() {
            sqlx::query("insert into effects (who, n) values ('office.slow', 1)").execute(cx.conn()).await?;
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }
}
