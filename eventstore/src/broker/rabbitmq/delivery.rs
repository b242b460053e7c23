//! From an AMQP delivery to a [`Message`].

use std::collections::BTreeMap;

use lapin::BasicProperties;
use lapin::message::Delivery;
use lapin::types::{AMQPValue, FieldTable};

use crate::broker::transport::{EXCHANGE, Message};

/// How the names of the headers begin that the broker changes with each delivery.
const PER_DELIVERY: [&str; 6] =
    ["x-delivery-count", "x-acquired-count", "x-death", "x-first-death-", "x-last-death-", "x-stream-offset"];

pub(super) fn to_message(delivery: Delivery, shared_exchange: &str) -> Message {
    let mut properties = properties(&delivery.properties);
    if delivery.exchange.as_str() != shared_exchange {
        properties.insert(EXCHANGE.to_owned(), delivery.exchange.to_string());
    }
    let headers = delivery.properties.headers().iter().flat_map(FieldTable::inner);
    let headers =
        headers.filter(|(name, _)| !PER_DELIVERY.iter().any(|prefix| name.as_str().starts_with(prefix)));
    Message {
        routing_key: delivery.routing_key.to_string(),
        content_type: delivery
            .properties
            .content_type()
            .as_ref()
            .map(ToString::to_string)
            .unwrap_or_default(),
        headers: headers.filter_map(|(name, value)| Some((name.to_string(), header_text(value)?))).collect(),
        properties,
        body: delivery.data,
    }
}

fn properties(all: &BasicProperties) -> BTreeMap<String, String> {
    fn text(value: &Option<impl ToString>) -> Option<String> {
        value.as_ref().map(ToString::to_string)
    }
    let named = [
        ("app_id", text(all.app_id())),
        ("content_encoding", text(all.content_encoding())),
        ("correlation_id", text(all.correlation_id())),
        ("expiration", text(all.expiration())),
        ("message_id", text(all.message_id())),
        ("priority", text(all.priority())),
        ("reply_to", text(all.reply_to())),
        ("timestamp", text(all.timestamp())),
        ("type", text(all.kind())),
        ("user_id", text(all.user_id())),
    ];
    named.into_iter().filter_map(|(name, value)| value.map(|value| (name.to_owned(), value))).collect()
}

fn header_text(value: &AMQPValue) -> Option<String> {
    Some(match value {
        AMQPValue::Void => return None,
        AMQPValue::LongString(text) => String::from_utf8_lossy(text.as_bytes()).into_owned(),
        AMQPValue::ByteArray(bytes) => String::from_utf8_lossy(bytes.as_slice()).into_owned(),
        AMQPValue::ShortString(text) => text.to_string(),
        AMQPValue::Boolean(flag) => flag.to_string(),
        AMQPValue::ShortShortInt(number) => number.to_string(),
        AMQPValue::ShortShortUInt(number) => number.to_string(),
        AMQPValue::ShortInt(number) => number.to_string(),
        AMQPValue::ShortUInt(number) => number.to_string(),
        AMQPValue::LongInt(number) => number.to_string(),
        AMQPValue::LongUInt(number) => number.to_string(),
        AMQPValue::LongLongInt(number) => number.to_string(),
        AMQPValue::Float(number) => number.to_string(),
        AMQPValue::Double(number) => number.to_string(),
        AMQPValue::Timestamp(seconds) => {
            let time = jiff::Timestamp::from_second(seconds.cast_signed()).ok();
            time.map_or_else(|| seconds.to_string(), |time| time.to_string())
        }
        other => format!("{other:?}"),
    })
}
