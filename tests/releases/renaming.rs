//! The first release, with its event under a new name.

mod service;

#[eventstore::event(stream = "order", name = "ordered", aliases = ["order.placed"])]
struct Placed {
    euros: i64,
    to: Address,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Address {
    city: String,
}

impl Placed {
    fn cents(&self) -> i64 {
        self.euros * 100
    }
}

fn sample() -> Placed {
    Placed { euros: 7, to: Address { city: "Bergen".into() } }
}

fn main() -> std::process::ExitCode {
    service::main()
}
