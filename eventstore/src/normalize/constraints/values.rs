//! JSON values as a schema sees them: 1 and 1.0 are one number, and 0.3 is a multiple of 0.1.

use std::cmp::Ordering;

use serde_json::{Number, Value};

pub(super) fn has_type(value: &Value, name: &str) -> bool {
    match value {
        Value::Null => name == "null",
        Value::Bool(_) => name == "boolean",
        Value::Number(number) => name == "number" || (name == "integer" && float(number).fract() == 0.0),
        Value::String(_) => name == "string",
        Value::Array(_) => name == "array",
        Value::Object(_) => name == "object",
    }
}

fn float(number: &Number) -> f64 {
    number.as_f64().unwrap_or(f64::INFINITY)
}

pub(super) fn compare_numbers(left: &Number, right: &Number) -> Ordering {
    // Large integers can round to the same float.
    let whole = |number: &Number| number.as_i128().unwrap_or(float(number) as i128);
    let roughly = float(left).partial_cmp(&float(right)).unwrap_or(Ordering::Equal);
    roughly.then_with(|| whole(left).cmp(&whole(right)))
}

/// An order of all values, in which those are equal that a schema takes for equal.
pub(super) fn compare(left: &Value, right: &Value) -> Ordering {
    fn sorted(entries: &serde_json::Map<String, Value>) -> Vec<(&String, &Value)> {
        let mut entries: Vec<(&String, &Value)> = entries.iter().collect();
        entries.sort_unstable_by_key(|(key, _)| *key);
        entries
    }
    let rank = |value: &Value| {
        ["null", "boolean", "number", "string", "array"].iter().position(|name| has_type(value, name))
    };
    let differs = |order: &Ordering| order.is_ne();
    match (left, right) {
        (Value::Bool(left), Value::Bool(right)) => left.cmp(right),
        (Value::Number(left), Value::Number(right)) => compare_numbers(left, right),
        (Value::String(left), Value::String(right)) => left.cmp(right),
        (Value::Array(left), Value::Array(right)) => {
            let mut orders = left.iter().zip(right).map(|(left, right)| compare(left, right));
            orders.find(differs).unwrap_or(left.len().cmp(&right.len()))
        }
        (Value::Object(left), Value::Object(right)) if left.len() != right.len() => {
            left.len().cmp(&right.len())
        }
        (Value::Object(left), Value::Object(right)) => {
            let pairs = sorted(left).into_iter().zip(sorted(right));
            let mut orders =
                pairs.map(|(left, right)| left.0.cmp(right.0).then_with(|| compare(left.1, right.1)));
            orders.find(differs).unwrap_or(Ordering::Equal)
        }
        _ => rank(left).cmp(&rank(right)),
    }
}

pub(super) fn has_repeats(items: &[Value]) -> bool {
    let mut sorted: Vec<&Value> = items.iter().collect();
    sorted.sort_unstable_by(|left, right| compare(left, right));
    sorted.windows(2).any(|pair| compare(pair[0], pair[1]).is_eq())
}

/// Its digits without the sign, and the power of ten that they are multiplied by.
fn decimal(number: &Number) -> Option<(u128, i32)> {
    if let Some(whole) = number.as_i128() {
        return Some((whole.unsigned_abs(), 0));
    }
    let text = format!("{:e}", float(number).abs());
    let (digits, exponent) = text.split_once('e')?;
    let decimals = digits.split_once('.').map_or(0, |(_, decimals)| decimals.len());
    Some((digits.replace('.', "").parse().ok()?, exponent.parse::<i32>().ok()? - decimals as i32))
}

pub(super) fn is_multiple(number: &Number, of: &Number) -> bool {
    // The shortest digits of a large float are not its exact value.
    if number.is_f64() && of.as_u64().is_some_and(|of| of < 1 << 53) {
        return float(number) % float(of) == 0.0;
    }
    let (Some((digits, exponent)), Some((divisor @ 1.., divisor_exponent))) = (decimal(number), decimal(of))
    else {
        return false;
    };
    match u32::try_from(exponent - divisor_exponent) {
        Ok(zeros) => (0..zeros).fold(digits % divisor, |rest, _| rest.wrapping_mul(10) % divisor) == 0,
        Err(_) => {
            let scaled = 10_u128
                .checked_pow(exponent.abs_diff(divisor_exponent))
                .and_then(|scale| scale.checked_mul(divisor));
            scaled.map_or(digits == 0, |scaled| digits.is_multiple_of(scaled))
        }
    }
}
