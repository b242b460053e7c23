use eventstore::{event, normalize};

#[event(stream = "order", name = "generic")]
struct Generic<T>(T);

#[event(stream = "order", name = "function")]
fn not_a_type() {}

#[normalize(name = "unknown-option")]
struct UnknownOption {
    #[normalize(injected)]
    field: u8,
}

#[normalize(name = "two-conversions")]
struct TwoConversions {
    #[normalize(as_string, inject)]
    field: u8,
}

#[normalize(one_of)]
enum NotOneOf {
    Bare,
}

#[normalize(name = "tuple", computed(size = Self::size))]
struct ComputedOnTuple(u8);

#[normalize(name = "flattened")]
struct LimitOnFlattened {
    #[serde(flatten)]
    #[schemars(length(max = 5))]
    rest: std::collections::BTreeMap<String, u8>,
}

#[normalize(name = "converted")]
#[serde(from = "String", into = "String")]
struct LimitOnConverted(#[schemars(length(max = 5))] String);

fn main() {}
