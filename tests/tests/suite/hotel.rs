//! A domain with groups, split and retired events, and handlers that serve both databases.

use std::sync::{Arc, Mutex};

use eventstore::{
    Backend, Context, HandlerResult, ReactorContext, Recorded, Value, aggregate, event, reactor, subscriber,
    upcast,
};

use crate::events::Paid;

/// It charged the guest too, unless that was free.
#[event(stream = "hotel", name = "checked_in")]
pub struct CheckedInV1 {
    pub guest: String,
    pub cents: i64,
}

#[event(stream = "hotel", name = "checked_in", version = 2, aliases = ["arrived"])]
#[derive(Clone, Debug, PartialEq)]
pub struct CheckedIn(pub String);

#[event(stream = "hotel", name = "checked_out")]
#[derive(Clone, Debug, PartialEq)]
pub struct CheckedOut(pub String);

#[event(stream = "hotel", name = "charged")]
#[derive(Clone, Debug, PartialEq)]
pub struct Charged(pub i64);

#[event(one_of)]
#[derive(Clone, Debug, PartialEq)]
pub enum HotelEvent {
    CheckedIn(CheckedIn),
    CheckedOut(Box<CheckedOut>),
    Charged(Charged),
}

#[upcast(from = 1)]
fn charge_apart(CheckedInV1 { guest, cents }: CheckedInV1) -> Result<Vec<HotelEvent>, &'static str> {
    match cents {
        ..0 => Err("a negative charge"),
        0 => Ok(vec![CheckedIn(guest).into()]),
        _ => Ok(vec![CheckedIn(guest).into(), Charged(cents).into()]),
    }
}

/// Each of the guests came, paid a cent and left.
#[event(stream = "hotel", name = "toured")]
pub struct Toured(pub Vec<String>);

#[event(one_of)]
enum TourPart {
    In(CheckedInV1),
    Out(CheckedOut),
}

#[upcast(from = 1, of = Toured)]
fn each_guest(guests: Value) -> Vec<TourPart> {
    let guests = guests.as_array().into_iter().flatten().map(|guest| guest.as_str().unwrap().to_owned());
    guests
        .flat_map(|guest| [CheckedInV1 { guest: guest.clone(), cents: 1 }.into(), CheckedOut(guest).into()])
        .collect()
}

/// No split gives it.
#[event(stream = "hotel", name = "queued")]
pub struct Queued(pub String);

#[event(stream = "hotel", name = "waved", retired)]
struct Waved;

/// It spans stream types, and holds a group.
#[event(one_of)]
#[derive(Debug)]
pub enum Business {
    Hotel(HotelEvent),
    Paid(Paid),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hotel {
    pub guests: Vec<String>,
    pub cents: i64,
}

#[aggregate(stream = "hotel")]
impl Hotel {
    pub fn apply(&mut self, event: HotelEvent) {
        match event {
            HotelEvent::CheckedIn(CheckedIn(guest)) => self.guests.push(guest),
            HotelEvent::CheckedOut(left) => self.guests.retain(|guest| *guest != left.0),
            HotelEvent::Charged(Charged(cents)) => self.cents += cents,
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct AlreadyHere;

impl Hotel {
    pub fn check_in(&self, guest: &str) -> Result<Vec<HotelEvent>, AlreadyHere> {
        if self.guests.iter().any(|here| here == guest) {
            return Err(AlreadyHere);
        }
        Ok(vec![CheckedIn(guest.to_owned()).into(), Charged(self.guests.len() as i64).into()])
    }
}

/// What the handlers below were called with.
#[derive(Clone, Default)]
pub struct Seen(Arc<Mutex<Vec<String>>>);

impl Seen {
    fn note(&self, text: impl Into<String>) -> HandlerResult {
        self.0.lock().unwrap().push(text.into());
        Ok(())
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

#[subscriber(name = "business")]
impl<DB> Seen {
    async fn on_business(&self, event: &Business, cx: &mut Context<'_, DB>) -> HandlerResult {
        let insert = sqlx::query("insert into effects (who, stream_id, n) values ('business', $1, $2)");
        insert.bind(cx.event().id()).bind(cx.event().sequence()).execute(cx.conn()).await?;
        match event {
            Business::Hotel(HotelEvent::Charged(Charged(13))) if cx.attempt() == 1 => Err("unlucky".into()),
            Business::Hotel(event) => self.note(format!("{event:?}")),
            Business::Paid(event) => self.note(format!("{event:?}")),
        }
    }
}

#[subscriber(name = "charges")]
impl<DB: Backend> Seen {
    async fn on_charges(&self, events: Vec<(Recorded, Charged)>, _: &mut Context<'_, DB>) -> HandlerResult {
        self.note(format!(
            "{:?}",
            Vec::from_iter(events.iter().map(|(event, charged)| (event.sequence(), charged.0)))
        ))
    }
}

#[subscriber(name = "everything")]
impl<DB> Seen {
    async fn on_charged(&self, _: Charged, _: &mut Context<'_, DB>) -> HandlerResult {
        self.note("its own method")
    }

    async fn on_any(&self, event: Recorded, cx: &mut Context<'_, DB>) -> HandlerResult {
        if event.is::<Charged>() {
            // Never true, but a method must be able to call another.
            self.on_charged(event.decode()?, cx).await?;
        }
        self.note(event.name())
    }
}

#[subscriber(name = "everything.bulk")]
impl<DB> Seen {
    async fn on_all(&self, events: Vec<Recorded>, _: &mut Context<'_, DB>) -> HandlerResult {
        events.iter().try_for_each(|event| self.note(event.name()))
    }
}

#[subscriber(name = "stays", starts_on = [CheckedIn], ends_on = [CheckedOut])]
impl<DB> Seen {
    async fn during_a_stay(&self, event: Charged, _: &mut Context<'_, DB>) -> HandlerResult {
        self.note(event.0.to_string())
    }
}

#[reactor(name = "concierge", from = "beginning")]
impl Seen {
    async fn greet(&self, event: HotelEvent, _: &ReactorContext) -> HandlerResult {
        self.note(format!("{event:?}"))
    }
}
