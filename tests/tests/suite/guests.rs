//! Events with personal values, and what takes them.

use eventstore::{
    Context, HandlerResult, Personal, ReactorContext, SubjectErased, Value, aggregate, event, json, reactor,
    subscriber, upcast,
};
use serde::{Deserialize, Serialize};

#[event(stream = "guest", name = "came")]
pub struct CameV1 {
    pub name: Personal<String>,
}

#[event(stream = "guest", name = "came", version = 2)]
pub struct CameV2 {
    pub shouted: Personal<String>,
}

#[event(stream = "guest", name = "came", version = 3)]
#[derive(Clone, Debug, PartialEq)]
pub struct Came {
    pub room: u32,
    pub name: Personal<String>,
}

#[upcast(from = 1)]
fn shout(old: CameV1) -> CameV2 {
    CameV2 { shouted: old.name.map(|name| name.to_uppercase()) }
}

#[upcast(from = 2, of = Came)]
fn give_a_room(mut old: Value) -> Value {
    json!({ "room": 0, "name": old["shouted"].take() })
}

pub fn came(subject: &str, name: &str) -> Came {
    Came { room: 7, name: Personal::new(subject, name.to_owned()) }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub age: Option<u128>,
    pub child: Personal<Option<String>>,
}

#[event(stream = "guest", name = "grouped")]
#[derive(Clone, Debug, PartialEq)]
pub struct Grouped {
    pub members: Vec<Personal<Member>>,
}

#[event(stream = "guest", name = "wrote", aliases = ["guest.scribbled"])]
#[derive(Debug, PartialEq)]
pub struct Wrote {
    pub subject: char,
    pub text: String,
    pub to: Vec<Value>,
}

/// It copies the names out of their `Personal`.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Register(pub Vec<String>);

#[aggregate(stream = "guest", snapshot_every = 2)]
impl Register {
    fn came(&mut self, event: Came) {
        self.0.push(event.name.into_inner().unwrap_or("?".to_owned()));
    }
}

#[derive(Default)]
struct Desk;

#[subscriber(name = "desk")]
impl<DB> Desk {
    const FORGET: &str = "delete from effects where stream_id = $1";

    async fn on_came(&self, event: Came, cx: &mut Context<'_, DB>) -> HandlerResult {
        let insert = sqlx::query("insert into effects (who, stream_id, n) values ('desk', $1, $2)");
        insert
            .bind(event.name.subject())
            .bind(event.name.get().map_or(0, |name| name.len() as i64))
            .execute(cx.conn())
            .await?;
        Ok(())
    }

    async fn on_erased(&self, event: SubjectErased, cx: &mut Context<'_, DB>) -> HandlerResult {
        sqlx::query(Self::FORGET).bind(event.subject).execute(cx.conn()).await?;
        Ok(())
    }

    async fn on_wrote(&self, event: Wrote, cx: &mut Context<'_, DB>) -> HandlerResult {
        cx.erase(&event.subject.to_string()).await?;
        Ok(())
    }
}

fn refuse(event: &Came) -> HandlerResult {
    event.name.get().map_or(Ok(()), |name| Err(format!("no room for {name}").into()))
}

#[subscriber(name = "quoting")]
impl<DB> Desk {
    async fn quote(&self, event: Came, _: &mut Context<'_, DB>) -> HandlerResult {
        refuse(&event)
    }

    async fn quote_the_state(&self, _: Wrote, cx: &mut Context<'_, DB>) -> HandlerResult {
        Err(format!("no room for {}", cx.load::<Register>("rooms").await?.state.0[0]).into())
    }
}

#[subscriber(name = "quoting.bulk")]
impl<DB> Desk {
    async fn quote_all(
        &self,
        events: Vec<(eventstore::Recorded, Came)>,
        _: &mut Context<'_, DB>,
    ) -> HandlerResult {
        events.iter().try_for_each(|(_, event)| refuse(event))
    }
}

#[reactor(name = "quoting.reactor")]
impl Desk {
    async fn quote_outside(&self, event: Came, _: &ReactorContext) -> HandlerResult {
        refuse(&event)
    }
}
