//! The first release after edits that leave stored data readable.

mod service;

/// Now with a comment, another order, other Rust names and further fields.
#[eventstore::event(stream = "order", name = "placed")]
struct Placed {
    #[serde(rename = "to")]
    destination: Destination,
    euros: i64,
    note: Option<String>,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Destination {
    #[serde(default)]
    floor: u8,
    city: String,
}

impl Placed {
    fn cents(&self) -> i64 {
        self.euros * 100
    }
}

fn sample() -> Placed {
    Placed { destination: Destination { floor: 2, city: "Oslo".into() }, euros: 2, note: None }
}

fn main() -> std::process::ExitCode {
    service::main()
}
