//! The second release without its upcaster, as when the linker drops the crate that has it.

mod service;

#[eventstore::event(stream = "order", name = "placed", version = 2)]
struct Placed {
    cents: i64,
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
