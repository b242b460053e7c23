//! A second release that has found the city to be personal data.

mod service;

use eventstore::{Personal, Value, json};

#[eventstore::event(stream = "order", name = "placed", version = 2)]
struct Placed {
    euros: i64,
    city: Personal<String>,
}

#[eventstore::upcast(from = 1, of = Placed)]
fn protect_the_city(old: Value) -> Value {
    json!({ "euros": old["euros"], "city": Personal::new("customer-1", &old["to"]["city"]) })
}

impl Placed {
    fn cents(&self) -> i64 {
        self.euros * 100
    }
}

fn sample() -> Placed {
    Placed { euros: 1, city: Personal::new("customer-2", "Bergen".to_owned()) }
}

fn main() -> std::process::ExitCode {
    service::main()
}
