//! The first release.

mod service;

#[eventstore::event(stream = "order", name = "placed")]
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
    Placed { euros: 1, to: Address { city: "Oslo\u{1b}[2J\u{9b}".into() } }
}

fn main() -> std::process::ExitCode {
    service::main()
}
