//! A `user` kept as JSON goes through three versions, and all three stored forms still read.

use std::sync::Arc;

use chrono::{DateTime, FixedOffset};
use eventstore::{BoxError, Normalizer, StoredForm, normalize, upcast};

#[normalize(name = "user", version = 1)]
struct UserV1 {
    email: String,
    name: String,
}

#[normalize(name = "user", version = 2)]
#[serde(rename_all = "camelCase")]
struct UserV2 {
    email: String,
    first_name: String,
    last_name: String,
}

#[normalize(name = "user", version = 3)]
#[serde(rename_all = "camelCase")]
struct User {
    email: String,
    first_name: String,
    last_name: String,
    birth_date: Option<DateTime<FixedOffset>>,
    #[normalize(inject)]
    printer: Arc<Printer>,
}

#[upcast(from = 1)]
fn split_name(old: UserV1) -> UserV2 {
    let (first, last) = old.name.split_once(' ').unwrap_or((&old.name, ""));
    UserV2 { first_name: first.to_owned(), last_name: last.to_owned(), email: old.email }
}

/// On JSON, because the printer is filled in when version 3 is read, and is not an upcaster's to make.
#[upcast(from = 2, of = User)]
fn no_birth_date(mut user: eventstore::Value) -> eventstore::Value {
    user["birthDate"] = eventstore::Value::Null;
    user
}

/// How every `DateTime<FixedOffset>` field is stored. It has a name and a version of its own.
#[normalize(name = "date-time", of = DateTime<FixedOffset>)]
struct StoredDateTime {
    value: String,
}

impl StoredForm<DateTime<FixedOffset>> for StoredDateTime {
    fn from_value(time: &DateTime<FixedOffset>) -> Result<Self, BoxError> {
        Ok(Self { value: time.to_rfc3339() })
    }

    fn into_value(self) -> Result<DateTime<FixedOffset>, BoxError> {
        Ok(DateTime::parse_from_rfc3339(&self.value)?)
    }
}

struct Printer {
    greeting: &'static str,
}

impl User {
    fn print(&self) -> String {
        let born = self.birth_date.map(|time| format!(", born {}", time.date_naive())).unwrap_or_default();
        format!("{} {} {} <{}>{born}", self.printer.greeting, self.first_name, self.last_name, self.email)
    }
}

const STORED: [&str; 3] = [
    r#"{"email": "john@example.com", "name": "John Smith", "__normalizer__": {"name": "user", "version": 1}}"#,
    r#"{"email": "john@example.com", "firstName": "John", "lastName": "Smith",
        "__normalizer__": {"name": "user", "version": 2}}"#,
    r#"{"email": "john@example.com", "firstName": "John", "lastName": "Smith",
        "birthDate": {"value": "2022-06-22T20:00:03+00:00", "__normalizer__": {"name": "date-time", "version": 1}},
        "__normalizer__": {"name": "user", "version": 3}}"#,
];

fn main() -> eventstore::Result<()> {
    let normalizer = Normalizer::builder().provide(Printer { greeting: "Hello," }).build()?;
    for stored in STORED {
        let user: User = normalizer.from_json(stored)?;
        println!("{}\n  is written back as {}", user.print(), normalizer.to_json(&user)?);
    }
    Ok(())
}

#[test]
fn all_three_stored_forms_read() {
    let normalizer = Normalizer::builder().provide(Printer { greeting: "Hi" }).build().unwrap();
    let users = STORED.map(|stored| normalizer.from_json::<User>(stored).unwrap());
    let john = "Hi John Smith <john@example.com>";
    assert_eq!(users.each_ref().map(User::print), [john, john, &format!("{john}, born 2022-06-22")]);
    assert_eq!(normalizer.normalize(&users[2]).unwrap(), STORED[2].parse::<eventstore::Value>().unwrap());
}
