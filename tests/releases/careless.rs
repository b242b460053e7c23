//! The first release after an edit, deep in a plain type, that orphans stored data.

mod service;

#[eventstore::event(stream = "order", name = "placed")]
struct Placed {
    euros: i64,
    to: Address,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Address {
    town: String,
}

impl Placed {
    fn cents(&self) -> i64 {
        self.euros * 100
    }
}

fn sample() -> Placed {
    Placed { euros: 3, to: Address { town: "Oslo".into() } }
}

fn main() -> std::process::ExitCode {
    service::main()
}
