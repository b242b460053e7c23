//! The second release: a new version, and its upcaster.

mod service;

#[eventstore::event(stream = "order", name = "placed", version = 2)]
struct Placed {
    cents: i64,
}

#[eventstore::upcast(from = 1, of = Placed)]
fn in_cents(old: eventstore::Value) -> Result<eventstore::Value, &'static str> {
    Ok(eventstore::json!({ "cents": old["euros"].as_i64().ok_or("no euros")? * 100 }))
}

impl Placed {
    fn cents(&self) -> i64 {
        self.cents
    }
}

fn sample() -> Placed {
    Placed { cents: 450 }
}

fn main() -> std::process::ExitCode {
    service::main()
}
