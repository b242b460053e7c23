//! A recorded shape has two parts: the shape as format 2 describes it, and a refined one if there is more to say.
//!
//! Older programs ignore the second. It counts only where the stored record has it, so their records stay valid.

use serde_json::{Value, json};

use crate::normalize::json_schema::{readable_shape, refined_shape};
use crate::registry::TypeEntry;

const REFINED: &str = "x-refined";

/// The shape to record for a type.
pub(crate) fn of_type(entry: &TypeEntry) -> &Value {
    entry.shape.get_or_init(|| match (readable_shape(entry), refined_shape(entry)) {
        (plain, refined) if plain == refined => plain,
        (Value::Object(mut plain), refined) => {
            plain.insert(REFINED.to_owned(), refined);
            plain.into()
        }
        (_, refined) => json!({ REFINED: refined }),
    })
}

pub(crate) fn is_refined(shape: &Value) -> bool {
    shape.get(REFINED).is_some()
}

/// The part that says most.
pub(super) fn best(shape: &Value) -> &Value {
    shape.get(REFINED).unwrap_or(shape)
}

/// The shape as format 2 records it.
pub(crate) fn plain(shape: &Value) -> Value {
    match shape.clone() {
        Value::Object(mut keywords) if is_refined(shape) => {
            keywords.remove(REFINED);
            if keywords.is_empty() { true.into() } else { keywords.into() }
        }
        plain => plain,
    }
}
