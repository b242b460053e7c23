//! What can happen in a hotel.

use eventstore::{event, upcast};

#[event(stream = "hotel", name = "checked_in")]
pub struct CheckedIn {
    pub guest: String,
    pub room: u32,
}

#[event(stream = "hotel", name = "checked_out")]
pub struct CheckedOut {
    pub guest: String,
    pub room: u32,
}

#[event(one_of)]
pub enum HotelEvent {
    CheckedIn(CheckedIn),
    CheckedOut(CheckedOut),
}

/// Earlier releases wrote this. No other code knows it, since it reads as the two events below.
#[event(stream = "hotel", name = "guest_moved")]
pub struct GuestMoved {
    pub guest: String,
    pub from: u32,
    pub to: u32,
}

#[upcast(from = 1)]
fn out_and_in(GuestMoved { guest, from, to }: GuestMoved) -> Vec<HotelEvent> {
    vec![CheckedOut { guest: guest.clone(), room: from }.into(), CheckedIn { guest, room: to }.into()]
}
