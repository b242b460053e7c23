use eventstore::{AnyValue, Error, NormalizeErrorKind, Value, event, json, normalize, upcast};

use crate::{failure, marked, normalizer};

// 1 is JSON only; 2 and 3 are typed; 4 is jumped over; 5 is JSON only; 6 is current.
#[upcast(from = 1, of = Money)]
fn from_text(old: Value) -> Result<Value, String> {
    Ok(json!({ "amount": old["text"].as_str().ok_or("no text")? }))
}

#[normalize(name = "price", version = 2)]
#[derive(Debug, PartialEq)]
struct Price {
    amount: String,
}

#[normalize(name = "money", version = 3, aliases = ["price"])]
#[derive(Debug, PartialEq)]
struct MoneyV3 {
    units: u128,
}

#[upcast(from = 2)]
fn parse_amount(old: Price) -> Result<MoneyV3, std::num::ParseIntError> {
    Ok(MoneyV3 { units: old.amount.parse()? })
}

#[upcast(from = 3, to = 5, of = Money)]
fn rename_units(mut old: Value) -> Value {
    json!({ "cents": old["units"].take() })
}

#[upcast(from = 5, of = Money)]
fn add_currency(mut old: Value) -> Value {
    old["currency"] = if old["cents"] == 13 { Value::Null } else { "EUR".into() };
    old
}

#[normalize(name = "money", version = 6)]
#[derive(Debug, PartialEq)]
struct Money {
    cents: u128,
    currency: String,
}

fn euros(cents: u128) -> Money {
    Money { cents, currency: "EUR".into() }
}

#[test]
fn every_stored_version_reaches_the_current_one_through_a_mixed_chain() {
    for stored in [
        marked("price", 1, json!({ "text": "5" })),
        marked("price", 2, json!({ "amount": "5" })),
        marked("money", 3, json!({ "units": 5 })),
        marked("money", 5, json!({ "cents": 5 })),
        marked("money", 6, json!({ "cents": 5, "currency": "EUR", "unknown": [1] })),
    ] {
        assert_eq!(normalizer().from_json::<Money>(&stored.to_string()).unwrap(), euros(5));
        assert_eq!(
            normalizer().denormalize::<AnyValue>(stored.clone()).unwrap().downcast::<Money>().unwrap(),
            euros(5)
        );
        assert_eq!(normalizer().denormalize::<Money>(stored).unwrap(), euros(5));
    }
}

#[test]
fn an_older_type_can_be_asked_for_but_nothing_is_downcast() {
    assert_eq!(
        normalizer().denormalize::<MoneyV3>(marked("price", 1, json!({ "text": "5" }))).unwrap(),
        MoneyV3 { units: 5 }
    );
    failure(normalizer().denormalize::<MoneyV3>(marked("money", 5, json!({}))), &["read it as `Money`"]);
}

#[test]
fn wide_integers_survive_json_upcasters_and_any_key_order() {
    for text in [
        format!(r#"{{"__normalizer__": {{"name": "money", "version": 3}}, "units": {}}}"#, u128::MAX),
        format!(
            r#"{{"cents": {}, "currency": "EUR", "__normalizer__": {{"name": "money", "version": 6}}}}"#,
            u128::MAX
        ),
    ] {
        assert_eq!(normalizer().from_json::<Money>(&text).unwrap(), euros(u128::MAX));
        let any: AnyValue = normalizer().from_json(&text).unwrap();
        assert!(normalizer().to_json(&any).unwrap().contains(&format!("\"cents\":{}", u128::MAX)));
    }
    assert_eq!(
        normalizer().denormalize::<Money>(normalizer().normalize(&euros(u128::MAX)).unwrap()).unwrap(),
        euros(u128::MAX)
    );
}

#[normalize(name = "basket", version = 1)]
struct BasketV1 {
    prices: Vec<Money>,
}

#[normalize(name = "basket", version = 2, unmarked = 1)]
#[derive(Debug, PartialEq)]
struct Basket {
    total: Money,
}

#[upcast(from = 1)]
fn sum(old: BasketV1) -> Basket {
    Basket { total: euros(old.prices.iter().map(|price| price.cents).sum()) }
}

#[test]
fn nested_values_are_upcast_before_their_parents_upcaster_sees_them() {
    let prices =
        json!([marked("price", 1, json!({ "text": "5" })), marked("money", 3, json!({ "units": 2 }))]);
    assert_eq!(
        normalizer().denormalize::<Basket>(marked("basket", 1, json!({ "prices": prices }))).unwrap(),
        Basket { total: euros(7) }
    );
}

#[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(tag = "kind")]
enum Plain {
    Paid { money: Money },
}

#[event(stream = "till", name = "rung")]
#[derive(Debug, PartialEq)]
struct Rung {
    how: Plain,
}

#[test]
fn a_value_is_upcast_inside_an_event_and_inside_plain_serde_types() {
    let text = json!({ "how": { "kind": "Paid", "money": marked("price", 2, json!({ "amount": "5" })) } })
        .to_string();
    assert_eq!(normalizer().from_json::<Rung>(&text).unwrap(), Rung { how: Plain::Paid { money: euros(5) } });
}

#[test]
fn unmarked_data_reads_when_its_version_is_not_in_doubt() {
    assert_eq!(normalizer().from_json::<crate::shapes::Pair>(r#"[1, "a"]"#).unwrap().0, 1);
    assert_eq!(normalizer().from_json::<Basket>(r#"{"prices": []}"#).unwrap(), Basket { total: euros(0) });
    assert_eq!(normalizer().from_json_version::<Money>(r#"{"amount": "5"}"#, 2).unwrap(), euros(5));
    assert_eq!(
        normalizer().denormalize_version::<Money>(marked("money", 5, json!({ "cents": 5 })), 2).unwrap(),
        euros(5)
    );
    let error = failure(
        normalizer().from_json::<Money>(r#"{"amount": "5"}"#),
        &["[1, 2, 3, 5, 6]", "unmarked = 1", "denormalize_version"],
    );
    assert_eq!(error.kind(), NormalizeErrorKind::Unmarked);
}

fn basket_of(price: Value) -> eventstore::Result<Basket> {
    let good = marked("money", 3, json!({ "units": 2 }));
    normalizer().from_json(&marked("basket", 1, json!({ "prices": [good, price] })).to_string())
}

#[test]
fn errors_give_the_name_the_version_the_path_and_the_cause() {
    let error = failure(
        basket_of(marked("money", 6, json!({ "cents": 1, "currency": 2 }))),
        &["inside `basket` version 1", "expected a string"],
    );
    assert_eq!(
        (error.name(), error.version(), error.path()),
        (Some("money"), Some(6), "$.prices[1].currency")
    );
    assert_eq!(error.kind(), NormalizeErrorKind::Shape);
    failure(
        basket_of(marked("money", 6, json!({ "cents": 1 }))),
        &["$.prices[1]", "missing field `currency`"],
    );
    failure(
        basket_of(json!({ "__normalizer__": { "name": "money", "version": "six" } })),
        &["$.prices[1].__normalizer__.version"],
    );
    assert_eq!(
        failure(normalizer().from_json::<Basket>("{\n oops"), &["line 2"]).kind(),
        NormalizeErrorKind::Syntax
    );
}

#[test]
fn an_upcasters_error_names_the_step() {
    let error = failure(
        basket_of(marked("price", 1, json!({ "text": "x" }))),
        &["$.prices[1]", "`parse_amount` (version 2 to 3)", "invalid digit"],
    );
    assert!(matches!(error.kind(), NormalizeErrorKind::Upcaster { from: 2, to: 3, .. }));
    assert!(std::error::Error::source(&error).unwrap().is::<std::num::ParseIntError>());
    failure(
        basket_of(marked("money", 5, json!({ "cents": 13 }))),
        &["`add_currency` returned JSON that is not version 6", "$.prices[1].currency"],
    );
    let error =
        failure(basket_of(marked("money", 4, json!({}))), &["#[upcast(from = 4)]", "use that_crate as _;"]);
    assert_eq!(error.kind(), NormalizeErrorKind::NoUpcaster);
}

#[test]
fn a_version_from_the_future_is_an_error_of_its_own() {
    let Err(Error::FutureVersion { name, version, newest, path, .. }) =
        basket_of(marked("money", 7, json!({})))
    else {
        panic!()
    };
    assert_eq!((name.as_str(), version, newest, path.as_str()), ("money", 7, 6, "$.prices[1]"));
}

#[test]
fn a_byte_order_mark_crlf_and_any_key_order_read_like_clean_text() {
    let parts =
        [r#""cents": 5"#, r#""currency": "EUR""#, r#""__normalizer__": {"version": 6, "name": "money"}"#];
    for order in [[0, 1, 2], [0, 2, 1], [2, 0, 1], [2, 1, 0]] {
        let text = format!("\u{feff}{{\r\n\t{}\r\n}}\r\n", order.map(|index| parts[index]).join(",\r\n\t"));
        assert_eq!(normalizer().from_json::<Money>(&text).unwrap(), euros(5));
        assert_eq!(normalizer().from_json_version::<Money>(&text, 6).unwrap(), euros(5));
    }
}
