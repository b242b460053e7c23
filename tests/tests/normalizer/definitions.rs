use chrono::{NaiveDate, NaiveDateTime, NaiveTime};
use eventstore::{Definition, Error, json};

use crate::{failure, marked, normalizer};

#[derive(Debug, PartialEq)]
struct Order {
    id: u32,
    placed_at: NaiveDateTime,
    items: Vec<LineItem>,
}

#[derive(Debug, PartialEq)]
struct LineItem {
    product_id: u64,
    quantity: f64,
}

fn line_item() -> Definition<LineItem> {
    Definition::<LineItem>::new()
        .computed("productId", |item| item.product_id.to_string())
        .field("quantity", |item| &item.quantity)
        .build(|fields| {
            Ok(LineItem {
                product_id: fields.convert("productId", |id: String| id.parse())?,
                quantity: fields.get_or("quantity", 1.0)?,
            })
        })
}

fn order() -> Definition<Order> {
    let item = line_item();
    Definition::<Order>::new()
        .field("ID", |order| &order.id)
        .computed("date", |order| order.placed_at.date())
        .list("lineItems", &item, |order| &order.items)
        .computed("nbLineItems", |order| order.items.len())
        .build(move |fields| {
            let placed_at = fields.get::<NaiveDate>("date")?.and_time(NaiveTime::MIN);
            Ok(Order { id: fields.get("ID")?, placed_at, items: fields.list("lineItems", &item)? })
        })
}

fn sample(quantity: f64) -> Order {
    Order {
        id: 7,
        placed_at: "2020-02-27T00:00:00".parse().unwrap(),
        items: vec![LineItem { product_id: 12, quantity }],
    }
}

#[test]
fn a_definition_picks_renames_transforms_nests_and_computes() {
    let stored = json!({ "ID": 7, "date": "2020-02-27", "lineItems": [{ "productId": "12", "quantity": 2.0 }], "nbLineItems": 1 });
    assert_eq!(normalizer().normalize_with(&order(), &sample(2.0)).unwrap(), stored);
    assert_eq!(normalizer().denormalize_with(&order(), stored).unwrap(), sample(2.0));
    let sparse = json!({ "ID": 7, "date": "2020-02-27", "lineItems": [{ "productId": "12" }] });
    assert_eq!(normalizer().denormalize_with(&order(), sparse).unwrap(), sample(1.0));
}

#[test]
fn a_definitions_errors_have_their_path() {
    let with_item = |item| {
        normalizer().denormalize_with(&order(), json!({ "ID": 7, "date": "2020-02-27", "lineItems": [item] }))
    };
    failure(with_item(json!({ "productId": "x" })), &["$.lineItems[0].productId", "invalid digit"]);
    failure(with_item(json!({})), &["$.lineItems[0]:", "missing field `productId`"]);
    failure(normalizer().normalize_with(&order(), &sample(f64::NAN)), &["$.lineItems[0].quantity", "NaN"]);
    failure(normalizer().denormalize_with(&Definition::<Order>::new(), json!({})), &[".build("]);
}

#[test]
fn a_definition_can_be_versioned_and_nested() {
    let item = line_item().versioned("item", 2).upcast(1, |old| Ok(json!({ "productId": old["id"] })));
    failure(normalizer().denormalize_with(&item, json!({})), &[".unmarked("]);
    let read = item.clone().unmarked(1);
    let boxed = Definition::<Box<LineItem>>::new()
        .nested("item", &item, |item| item)
        .build(move |fields| fields.nested("item", &read).map(Box::new));

    let old = normalizer().denormalize_with(&boxed, json!({ "item": { "id": "3" } })).unwrap();
    let stored = json!({ "item": marked("item", 2, json!({ "productId": "3", "quantity": 1.0 })) });
    assert_eq!(normalizer().normalize_with(&boxed, &old).unwrap(), stored);
    assert_eq!(normalizer().denormalize_with(&boxed, stored).unwrap(), old);
    assert!(matches!(
        normalizer().denormalize_with(&item, marked("item", 3, json!({}))),
        Err(Error::FutureVersion { .. })
    ));
}
