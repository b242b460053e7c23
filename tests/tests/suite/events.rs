//! The events of this suite.

use eventstore::{Value, event, upcast};

#[event(stream = "order", name = "noted", aliases = ["order.jotted"])]
#[derive(Debug, Clone, PartialEq)]
pub struct Noted {
    pub n: i64,
}

#[event(stream = "order", name = "opened")]
#[derive(Debug, PartialEq)]
pub struct Opened;

#[event(stream = "order", name = "closed")]
#[derive(Debug, PartialEq)]
pub struct Closed(pub String);

#[event(stream = "payment", name = "made")]
#[derive(Debug, Clone, PartialEq)]
pub enum Paid {
    Cash,
    Card { cents: i64 },
}

#[event(stream = "order", name = "priced", version = 1)]
pub struct PricedV1 {
    pub total: String,
}

#[event(stream = "order", name = "priced", version = 2)]
#[derive(Debug, PartialEq)]
pub struct Priced {
    pub cents: i64,
}

#[upcast(from = 1)]
fn in_cents(old: PricedV1) -> Result<Priced, std::num::ParseFloatError> {
    Ok(Priced { cents: (old.total.parse::<f64>()? * 100.0).round() as i64 })
}

#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Awkward {
    pub text: String,
    pub floats: Vec<f64>,
    pub maybe: Option<f64>,
    pub wide: u128,
    pub nested: Value,
}

impl Awkward {
    pub fn extreme() -> Self {
        let (text, floats) =
            ("nul \0 emoji 🦀 quote ' \" \\".to_owned(), vec![f64::MAX, 1.0, -0.0, 5e-324, 0.1 + 0.2]);
        Self { text, floats, maybe: Some(1e21), wide: u128::MAX, nested: Value::Null }
    }
}

#[event(stream = "odd", name = "values", version = 1)]
pub struct OddV1 {
    pub old: Awkward,
}

#[event(stream = "odd", name = "values", version = 2)]
pub struct OddV2 {
    pub newer: Awkward,
}

#[event(stream = "odd", name = "values", version = 3)]
pub struct Odd {
    pub values: Awkward,
}

#[upcast(from = 1)]
fn typed_step(old: OddV1) -> OddV2 {
    OddV2 { newer: old.old }
}

#[upcast(from = 2, of = Odd)]
fn json_step(mut old: Value) -> Value {
    eventstore::json!({ "values": old["newer"].take() })
}

#[event(stream = "odd", name = "lopsided")]
pub struct Lopsided {
    #[serde(skip_serializing)]
    #[allow(dead_code)]
    pub secret: i64,
}

#[event(stream = "odd", name = "rated")]
pub struct Rated {
    #[schemars(range(min = 1, max = 5))]
    pub stars: u8,
}

/// The keys for which the upcaster below has been "mended".
pub static MENDED_FOR: std::sync::Mutex<Vec<String>> = std::sync::Mutex::new(Vec::new());

#[event(stream = "order", name = "mended", version = 1)]
pub struct MendedV1 {
    pub key: String,
}

#[event(stream = "order", name = "mended", version = 2)]
pub struct Mended;

#[upcast(from = 1)]
fn once_mended(old: MendedV1) -> anyhow::Result<Mended> {
    anyhow::ensure!(MENDED_FOR.lock().unwrap().contains(&old.key), "a bug");
    Ok(Mended)
}

#[derive(Debug, Default, PartialEq)]
pub struct Order {
    pub notes: Vec<i64>,
    pub cents: i64,
}

#[eventstore::aggregate(stream = "order")]
impl Order {
    fn noted(&mut self, event: Noted) {
        self.notes.push(event.n);
    }

    fn priced(&mut self, event: &Priced) {
        self.cents = event.cents;
    }
}

#[eventstore::normalize(name = "total")]
#[derive(Default)]
pub struct Total(pub i64);

#[eventstore::aggregate(stream = "order", snapshot_every = 10)]
impl Total {
    fn noted(&mut self, event: Noted) {
        self.0 += event.n;
    }
}
