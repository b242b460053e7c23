//! The aggregate and its rules.

use std::collections::BTreeMap;

use eventstore::aggregate;
use serde::{Deserialize, Serialize};

use crate::events::{CheckedIn, CheckedOut, HotelEvent};

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Hotel {
    guests_by_room: BTreeMap<u32, String>,
}

#[aggregate(stream = "hotel", snapshot_every = 100)]
impl Hotel {
    fn apply(&mut self, event: HotelEvent) {
        match event {
            HotelEvent::CheckedIn(event) => self.guests_by_room.insert(event.room, event.guest),
            HotelEvent::CheckedOut(event) => self.guests_by_room.remove(&event.room),
        };
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("room {0} is taken")]
    RoomTaken(u32),
    #[error("the guest is in room {0} already")]
    AlreadyHere(u32),
    #[error("there is no such guest")]
    NoSuchGuest,
}

impl Hotel {
    pub fn check_in(&self, guest: &str, room: u32) -> Result<Vec<HotelEvent>, Refusal> {
        if let Some(room) = self.room_of(guest) {
            return Err(Refusal::AlreadyHere(room));
        }
        if self.guests_by_room.contains_key(&room) {
            return Err(Refusal::RoomTaken(room));
        }
        Ok(vec![CheckedIn { guest: guest.to_owned(), room }.into()])
    }

    pub fn check_out(&self, guest: &str) -> Result<Vec<HotelEvent>, Refusal> {
        let room = self.room_of(guest).ok_or(Refusal::NoSuchGuest)?;
        Ok(vec![CheckedOut { guest: guest.to_owned(), room }.into()])
    }

    fn room_of(&self, guest: &str) -> Option<u32> {
        self.guests_by_room.iter().find_map(|(room, here)| (here == guest).then_some(*room))
    }
}

#[cfg(test)]
mod tests {
    use eventstore::testing::Scenario;

    use super::*;
    use crate::events::GuestMoved;

    fn ann_in(room: u32) -> CheckedIn {
        CheckedIn { guest: "Ann".to_owned(), room }
    }

    #[test]
    fn a_guest_gets_a_free_room() {
        Scenario::<Hotel>::new().when_vec(|hotel| hotel.check_in("Ann", 1)).then(&[&ann_in(1)]);
    }

    #[test]
    fn a_room_has_one_guest_and_a_guest_one_room() {
        let given = || Scenario::<Hotel>::new().given(&[&ann_in(1)]);
        assert_eq!(given().when_vec(|hotel| hotel.check_in("Bo", 1)).then_error(), Refusal::RoomTaken(1));
        assert_eq!(given().when_vec(|hotel| hotel.check_in("Ann", 2)).then_error(), Refusal::AlreadyHere(1));
        assert_eq!(given().when_vec(|hotel| hotel.check_out("Bo")).then_error(), Refusal::NoSuchGuest);
    }

    #[test]
    fn a_guest_who_moved_leaves_the_new_room() {
        Scenario::<Hotel>::new()
            .given(&[&ann_in(1), &GuestMoved { guest: "Ann".to_owned(), from: 1, to: 3 }])
            .when_vec(|hotel| hotel.check_out("Ann"))
            .then(&[&CheckedOut { guest: "Ann".to_owned(), room: 3 }]);
    }
}
