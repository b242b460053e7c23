//! The events that the services share.

use eventstore::{Personal, Value, event, json, upcast};

#[event(stream = "order", name = "noted")]
pub struct Noted {
    pub n: i64,
}

#[event(stream = "order", name = "attached")]
pub struct Attached {
    pub text: String,
}

#[event(stream = "order", name = "signed")]
pub struct Signed {
    pub by: Personal<String>,
}

#[event(stream = "pull", name = "opened", wire_type = "com.example.pull.opened")]
pub struct PullOpenedV1 {
    pub number: i64,
}

#[event(stream = "pull", name = "opened", version = 2)]
#[serde(deny_unknown_fields)]
pub struct PullOpened {
    pub n: i64,
}

#[upcast(from = 1)]
fn shorter(old: PullOpenedV1) -> PullOpened {
    PullOpened { n: old.number }
}

#[event(stream = "pull", name = "commented", wire_type = "urn:x/new-comment")]
pub struct Commented(pub Value);

#[event(stream = "payment", name = "made")]
pub struct Paid {
    pub n: i64,
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Awkward {
    text: String,
    floats: Vec<f64>,
    wide: u128,
}

impl Awkward {
    pub fn extreme() -> Self {
        let text = "nul \0 emoji 🦀 quote ' \" \\".to_owned();
        Self { text, floats: vec![f64::MAX, 1.0, -0.0, 5e-324, 0.1 + 0.2], wide: u128::MAX }
    }
}

#[event(stream = "order", name = "measured", version = 1)]
pub struct MeasuredV1 {
    pub old: Awkward,
}

#[event(stream = "order", name = "measured", version = 2)]
pub struct MeasuredV2 {
    pub newer: Awkward,
}

#[event(stream = "order", name = "measured", version = 3)]
pub struct Measured {
    pub values: Awkward,
}

#[upcast(from = 1)]
fn typed_step(old: MeasuredV1) -> MeasuredV2 {
    MeasuredV2 { newer: old.old }
}

#[upcast(from = 2, of = Measured)]
fn json_step(mut old: Value) -> Value {
    json!({ "values": old["newer"].take() })
}

#[event(stream = "order", name = "sealed")]
pub struct SealedV1 {
    pub clerk: i64,
    pub by: String,
}

#[event(stream = "order", name = "sealed", version = 2)]
pub struct Sealed {
    pub by: Personal<String>,
}

#[upcast(from = 1)]
fn protect_the_clerk(old: SealedV1) -> Sealed {
    Sealed { by: Personal::new(format!("clerk-{}", old.clerk), old.by) }
}
