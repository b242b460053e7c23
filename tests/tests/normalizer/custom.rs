//! Types that the user does not own, and value objects.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use eventstore::{BoxError, StoredForm, json, normalize, upcast};

use crate::{assert_stored_as, failure, marked, normalizer};

/// Like a type from another crate: it has no serde impls.
#[derive(Debug, PartialEq)]
struct Point(i32, i32);

#[normalize(name = "point", version = 1)]
struct StoredPointV1 {
    text: String,
}

#[normalize(name = "point", version = 2, of = Point)]
struct StoredPoint {
    x: i32,
    y: i32,
}

#[upcast(from = 1)]
fn split(old: StoredPointV1) -> Result<StoredPoint, BoxError> {
    let (x, y) = old.text.split_once(',').ok_or("no comma")?;
    Ok(StoredPoint { x: x.parse()?, y: y.parse()? })
}

impl StoredForm<Point> for StoredPoint {
    fn from_value(point: &Point) -> Result<Self, BoxError> {
        Ok(Self { x: point.0, y: point.1 })
    }

    fn into_value(self) -> Result<Point, BoxError> {
        Ok(Point(self.x, self.y))
    }
}

#[normalize(name = "route")]
#[derive(Debug, PartialEq)]
struct Route {
    start: Point,
    end: Option<Point>,
    stops: HashMap<String, Vec<Point>>,
}

#[test]
fn a_registered_form_serves_every_field_of_its_type() {
    let point = |x| marked("point", 2, json!({ "x": x, "y": 0 }));
    let route =
        Route { start: Point(1, 0), end: Some(Point(2, 0)), stops: [("a".into(), vec![Point(3, 0)])].into() };
    assert_stored_as(
        &route,
        marked("route", 1, json!({ "start": point(1), "end": point(2), "stops": { "a": [point(3)] } })),
    );

    let old = json!({ "start": marked("point", 1, json!({ "text": "4,5" })), "stops": {} });
    assert_eq!(
        normalizer().denormalize::<Route>(old).unwrap(),
        Route { start: Point(4, 5), end: None, stops: HashMap::new() }
    );
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Seconds(u8);

impl StoredForm<Duration> for Seconds {
    fn from_value(duration: &Duration) -> Result<Self, BoxError> {
        Ok(Self(duration.as_secs().try_into()?))
    }

    fn into_value(self) -> Result<Duration, BoxError> {
        if self.0 == 0 { Err("no time at all".into()) } else { Ok(Duration::from_secs(self.0.into())) }
    }
}

#[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(transparent)]
struct Sku(String);

#[normalize(name = "job")]
#[derive(Debug, PartialEq)]
struct Job {
    #[normalize(with = Seconds)]
    limits: Vec<Duration>,
    #[normalize(as_string)]
    host: Ipv4Addr,
    #[normalize(as_string)]
    count: Option<u64>,
    sku: Sku,
}

fn job(seconds: u64) -> Job {
    Job {
        limits: vec![Duration::from_secs(seconds)],
        host: Ipv4Addr::LOCALHOST,
        count: Some(3),
        sku: Sku("a-1".into()),
    }
}

#[test]
fn a_field_can_name_its_form_and_value_objects_are_their_primitive() {
    assert_stored_as(
        &job(9),
        marked("job", 1, json!({ "limits": [9], "host": "127.0.0.1", "count": "3", "sku": "a-1" })),
    );
    assert_eq!(
        normalizer()
            .denormalize::<Job>(json!({ "limits": [], "host": "127.0.0.1", "sku": "" }))
            .unwrap()
            .count,
        None
    );
}

#[test]
fn a_forms_error_is_reported_at_its_field() {
    failure(normalizer().to_json(&job(300)), &["cannot write `job`", "$.limits", "out of range"]);
    failure(normalizer().denormalize::<Job>(json!({ "limits": [0] })), &["$.limits", "no time at all"]);
    failure(normalizer().denormalize::<Job>(json!({ "host": "home" })), &["$.host", "invalid IPv4"]);
}

#[normalize(name = "usual")]
#[derive(Debug, PartialEq)]
struct Usual {
    chrono: chrono::DateTime<chrono::Utc>,
    day: chrono::NaiveDate,
    jiff: jiff::Timestamp,
    id: uuid::Uuid,
    amount: rust_decimal::Decimal,
    #[serde(with = "chrono::serde::ts_seconds")]
    seconds: chrono::DateTime<chrono::Utc>,
}

#[test]
fn dates_uuids_and_decimals_from_the_usual_crates_work() {
    let (time, id) = ("2020-02-27T10:00:00Z", "0190a5c0-0000-7000-8000-000000000001");
    let usual = Usual {
        chrono: time.parse().unwrap(),
        day: "2020-02-27".parse().unwrap(),
        jiff: time.parse().unwrap(),
        id: id.parse().unwrap(),
        amount: "19.90".parse().unwrap(),
        seconds: time.parse().unwrap(),
    };
    let stored = json!({ "chrono": time, "day": "2020-02-27", "jiff": time, "id": id, "amount": "19.90", "seconds": 1_582_797_600 });
    assert_stored_as(&usual, marked("usual", 1, stored));
    let properties = &eventstore::json_schema::<Usual>()["properties"];
    assert_eq!(
        (&properties["jiff"]["format"], &properties["seconds"]["type"]),
        (&json!("date-time"), &json!("integer"))
    );
}
