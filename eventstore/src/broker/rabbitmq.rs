//! RabbitMQ, through lapin.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use lapin::message::Delivery;
use lapin::options::{
    BasicAckOptions, BasicConsumeOptions, BasicPublishOptions, BasicQosOptions, ConfirmSelectOptions,
    ExchangeDeclareOptions, QueueBindOptions, QueueDeclareOptions,
};
use lapin::tcp::OwnedTLSConfig;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::uri::{AMQPScheme, AMQPUri};
use lapin::{BasicProperties, Channel, Connection, ConnectionProperties, Consumer, ErrorKind, ExchangeKind};
use tokio::sync::Mutex;

use super::RabbitMq;
use super::cloud_event::STRUCTURED;
use super::transport::{Fault, Link, Message, Outgoing, Route, Transport};

/// Stream types start with a letter or a digit, so no binding for one matches these.
const TO_ALL: &str = "_eventstore.all";
const TO_ONE: &str = "_eventstore.to.";

const SETUP_PATIENCE: Duration = Duration::from_secs(15);
/// Two batches, so that the next arrives while one is being stored.
const PREFETCH: u16 = 1000;
const BATCH: usize = 500;
const BATCH_BYTES: usize = 4 << 20;

const ACCESS_REFUSED: u16 = 403;
const NOT_FOUND: u16 = 404;
const PRECONDITION_FAILED: u16 = 406;
const NOT_ALLOWED: u16 = 530;

#[derive(Clone)]
pub(super) struct Rabbit {
    uri: AMQPUri,
    service: String,
    exchange: ShortString,
    queue: ShortString,
    ca_certificates: Option<String>,
    declares: bool,
}

impl Rabbit {
    pub(super) fn new(config: &RabbitMq, service: &str) -> Result<Self, String> {
        // The parser's own message may quote part of the URL.
        let mut uri: AMQPUri = config.url.parse().map_err(|_| {
            "the RabbitMQ URL is not valid; write `amqp://user:password@host:5672/vhost`, and percent-encode special characters"
        })?;
        uri.query.heartbeat.get_or_insert(15);
        // The standard reads a trailing slash as a virtual host without a name, which nobody means.
        if uri.vhost.is_empty() {
            uri.vhost = "/".to_owned();
        }
        if let Some(pem) = &config.ca_certificates {
            if uri.scheme != AMQPScheme::AMQPS {
                return Err("`ca_certificates` has no effect on an `amqp://` URL; use `amqps://`".to_owned());
            } else if !pem.contains("-----BEGIN CERTIFICATE-----") {
                return Err(
                    "`ca_certificates` takes the text of a PEM file, and this has no certificate in it"
                        .to_owned(),
                );
            }
        }
        let name = |what: &str, name: &str| {
            let short = ShortString::try_new(name)
                .ok()
                .filter(|_| !name.is_empty() && !name.contains(char::is_control));
            short.ok_or_else(|| {
                format!(
                    "the {what} name {name:?} is not valid; use 1 to 255 bytes without control characters"
                )
            })
        };
        Ok(Self {
            uri,
            service: service.to_owned(),
            exchange: name("exchange", &config.exchange)?,
            queue: name("queue", &config.queue.clone().unwrap_or_else(|| format!("eventstore.{service}")))?,
            ca_certificates: config
                .ca_certificates
                .as_deref()
                .map(|pem| pem.trim_start_matches('\u{feff}').to_owned()),
            declares: config.declares,
        })
    }

    /// Names the broker, and never the password.
    fn place(&self) -> String {
        let AMQPUri { authority, vhost, .. } = &self.uri;
        format!(
            "RabbitMQ at {}:{}, virtual host {vhost:?}, user {:?}",
            authority.host, authority.port, authority.userinfo.username
        )
    }

    fn fault(&self, doing: &str, error: &lapin::Error) -> Fault {
        let message = format!("{}: cannot {doing}: {error}", self.place());
        match reply_code(error) {
            Some(ACCESS_REFUSED | NOT_ALLOWED) => Fault::Denied(format!(
                "{message}. Check the user, the password, the virtual host and the user's permissions"
            )),
            _ if error.to_string().contains("certificate") => Fault::Denied(format!(
                "{message}. Check the host name, and give a private CA to `ca_certificates`"
            )),
            _ => Fault::Unavailable(message),
        }
    }

    async fn open(&self, role: &str) -> lapin::Result<Connection> {
        let properties = ConnectionProperties::default()
            .with_connection_name(format!("eventstore {} {role}", self.service).into());
        let tls = OwnedTLSConfig { identity: None, cert_chain: self.ca_certificates.clone() };
        Connection::connect_uri_with_config(
            self.uri.clone(),
            properties,
            tls,
            lapin::runtime::default_runtime()?,
        )
        .await
    }

    /// Looks first, so that what an administrator made is used whatever its arguments are.
    /// A failed look closes its channel, which is why each step has its own.
    async fn declare(&self, connection: &Connection, bindings: &[ShortString]) -> lapin::Result<u32> {
        let is_missing = |error: &lapin::Error| self.declares && reply_code(error) == Some(NOT_FOUND);
        let mut channel = connection.create_channel().await?;
        let exchange = async |channel: &Channel, passive: bool| {
            let options = ExchangeDeclareOptions { passive, durable: true, ..Default::default() };
            channel
                .exchange_declare(self.exchange.clone(), ExchangeKind::Topic, options, FieldTable::default())
                .await
        };
        match exchange(&channel, true).await {
            Err(error) if is_missing(&error) => {
                channel = connection.create_channel().await?;
                exchange(&channel, false).await?;
            }
            outcome => outcome?,
        }

        let look = QueueDeclareOptions { passive: true, ..Default::default() };
        let queue = match channel.queue_declare(self.queue.clone(), look, FieldTable::default()).await {
            Err(error) if is_missing(&error) => {
                let mut arguments = FieldTable::default();
                arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
                // RabbitMQ 4 drops a message after 20 deliveries. Its "no limit", -1, is a limit of none in 3.x.
                arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(i32::MAX));
                channel = connection.create_channel().await?;
                channel
                    .queue_declare(
                        self.queue.clone(),
                        QueueDeclareOptions { durable: true, ..Default::default() },
                        arguments,
                    )
                    .await?
            }
            outcome => outcome?,
        };
        for key in bindings.iter().filter(|_| self.declares) {
            let (queue, exchange) = (self.queue.clone(), self.exchange.clone());
            channel
                .queue_bind(queue, exchange, key.clone(), QueueBindOptions::default(), FieldTable::default())
                .await?;
        }
        channel.close(200, "done".into()).await?;
        Ok(queue.message_count())
    }

    async fn link(&self, stream_types: &[String]) -> Result<RabbitLink, Fault> {
        let keys = stream_types.iter().map(|stream_type| format!("{stream_type}.#"));
        let keys = keys.chain([TO_ALL.to_owned(), format!("{TO_ONE}{}", self.service)]);
        let bindings: Vec<ShortString> = keys.map(|key| short(&key)).collect::<Result<_, _>>()?;

        // An alarm blocks connections that publish. Acknowledgements must go on, since they relieve it.
        let receiving = self.open("inbox").await.map_err(|error| self.fault("connect", &error))?;
        self.declare(&receiving, &bindings)
            .await
            .map_err(|error| self.fault("set up the exchange and the queue", &error))?;
        let sending = self.open("relay").await.map_err(|error| self.fault("connect", &error))?;
        let consume = async {
            let channel = receiving.create_channel().await?;
            channel.basic_qos(PREFETCH, BasicQosOptions::default()).await?;
            let options = BasicConsumeOptions::default();
            let consumer =
                channel.basic_consume(self.queue.clone(), "".into(), options, FieldTable::default()).await?;
            Ok((channel, consumer))
        };
        let (inbox, consumer) = consume.await.map_err(|error| self.fault("read the queue", &error))?;
        let consumer = Mutex::new((consumer, None));
        Ok(RabbitLink {
            rabbit: self.clone(),
            bindings,
            sending,
            outbox: Mutex::new(None),
            receiving,
            inbox,
            consumer,
        })
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let silent =
            |_| Err(Fault::Unavailable(format!("{}: no answer within {SETUP_PATIENCE:?}", self.place())));
        tokio::time::timeout(SETUP_PATIENCE, work).await.unwrap_or_else(silent)
    }
}

impl Transport for Rabbit {
    fn connect<'a>(&'a self, stream_types: &'a [String]) -> BoxFuture<'a, Result<Arc<dyn Link>, Fault>> {
        Box::pin(async move { Ok(Arc::new(self.in_time(self.link(stream_types)).await?) as Arc<dyn Link>) })
    }
}

fn reply_code(error: &lapin::Error) -> Option<u16> {
    match error.kind() {
        ErrorKind::ProtocolError(error) => Some(error.get_id()),
        _ => None,
    }
}

fn short(text: &str) -> Result<ShortString, Fault> {
    ShortString::try_new(text)
        .map_err(|error| Fault::Refused(format!("{text:?} does not fit into an AMQP field: {error}")))
}

struct RabbitLink {
    rabbit: Rabbit,
    bindings: Vec<ShortString>,
    sending: Connection,
    /// One publisher at a time: a refusal closes the channel, and must not be blamed on another's message.
    outbox: Mutex<Option<Channel>>,
    receiving: Connection,
    inbox: Channel,
    /// With the tag of the last delivery that is not yet acknowledged.
    consumer: Mutex<(Consumer, Option<u64>)>,
}

impl RabbitLink {
    async fn send(&self, channel: &Channel, messages: &[Outgoing]) -> Result<(), Fault> {
        let mut confirms = Vec::with_capacity(messages.len());
        let mut errors = Vec::new();
        for Outgoing { route, id, body, expires } in messages {
            let key = match route {
                Route::Event(name) => short(name)?,
                Route::Service(service) => short(&format!("{TO_ONE}{service}"))?,
                Route::AllServices => TO_ALL.into(),
            };
            let properties =
                BasicProperties::default().with_content_type(STRUCTURED.into()).with_message_id(short(id)?);
            let properties = if *expires { properties.with_expiration("60000".into()) } else { properties };
            let (exchange, options) = (self.rabbit.exchange.clone(), BasicPublishOptions::default());
            match channel.basic_publish(exchange, key, options, body, properties.with_delivery_mode(2)).await
            {
                Ok(confirm) => confirms.push(confirm),
                Err(error) => {
                    errors.push(error);
                    break;
                }
            }
        }
        let mut is_nacked = false;
        for confirm in confirms {
            match confirm.await {
                Ok(confirmation) => is_nacked |= !confirmation.is_ack(),
                Err(error) => errors.push(error),
            }
        }
        if let Some(refusal) = errors.iter().find(|error| reply_code(error) == Some(PRECONDITION_FAILED)) {
            return Err(Fault::Refused(format!(
                "RabbitMQ refused the message: {refusal}. Raise its `max_message_size`, then retry"
            )));
        }
        match errors.iter().find(|error| reply_code(error).is_some()).or(errors.first()) {
            Some(error) => Err(self.rabbit.fault("publish", error)),
            None if is_nacked => Err(Fault::Unavailable(format!(
                "{}: a queue is full or down, and turned a message away",
                self.rabbit.place()
            ))),
            None => Ok(()),
        }
    }

    /// Resolves once waiting for confirms is in vain.
    async fn trouble(&self) -> Fault {
        loop {
            match self.health() {
                Ok(None) => tokio::time::sleep(Duration::from_millis(100)).await,
                Ok(Some(alarm)) => return Fault::Unavailable(alarm),
                Err(fault) => return fault,
            }
        }
    }
}

impl Link for RabbitLink {
    fn publish<'a>(&'a self, messages: &'a [Outgoing]) -> BoxFuture<'a, Result<(), Fault>> {
        let publish = async move {
            let mut outbox = self.outbox.lock().await;
            // Taken out, so that a channel with an abandoned or failed publish is never used again.
            let channel = match outbox.take() {
                Some(channel) => channel,
                None => {
                    let opened = async {
                        let channel = self.sending.create_channel().await?;
                        channel.confirm_select(ConfirmSelectOptions::default()).await.map(|()| channel)
                    };
                    opened.await.map_err(|error| self.rabbit.fault("open a channel", &error))?
                }
            };
            self.send(&channel, messages).await?;
            *outbox = Some(channel);
            Ok(())
        };
        Box::pin(async move {
            tokio::select! {
                biased;
                fault = self.trouble() => Err(fault),
                outcome = publish => outcome,
            }
        })
    }

    fn receive(&self, wait: Duration) -> BoxFuture<'_, Result<Vec<Message>, Fault>> {
        Box::pin(async move {
            let (consumer, last_tag) = &mut *self.consumer.lock().await;
            let (mut batch, mut bytes) = (Vec::new(), 0);
            let mut next = tokio::time::timeout(wait, consumer.next()).await.ok();
            while let Some(delivery) = next {
                let gone = || {
                    Fault::Unavailable(format!("{}: the queue was deleted or went down", self.rabbit.place()))
                };
                let delivery = delivery
                    .ok_or_else(gone)?
                    .map_err(|error| self.rabbit.fault("read the queue", &error))?;
                *last_tag = Some(delivery.delivery_tag);
                bytes += delivery.data.len();
                batch.push(to_message(delivery));
                next = (batch.len() < BATCH && bytes < BATCH_BYTES)
                    .then(|| consumer.next().now_or_never())
                    .flatten();
            }
            Ok(batch)
        })
    }

    fn acknowledge(&self) -> BoxFuture<'_, Result<(), Fault>> {
        Box::pin(self.rabbit.in_time(async move {
            let Some(tag) = self.consumer.lock().await.1.take() else { return Ok(()) };
            self.inbox
                .basic_ack(tag, BasicAckOptions { multiple: true })
                .await
                .map_err(|error| self.rabbit.fault("acknowledge", &error))
        }))
    }

    fn refresh(&self) -> BoxFuture<'_, Result<u32, Fault>> {
        Box::pin(self.rabbit.in_time(async move {
            let declared = self.rabbit.declare(&self.receiving, &self.bindings).await;
            declared.map_err(|error| self.rabbit.fault("set up the exchange and the queue", &error))
        }))
    }

    fn health(&self) -> Result<Option<String>, Fault> {
        if !(self.sending.status().connected()
            && self.receiving.status().connected()
            && self.inbox.status().connected())
        {
            return Err(Fault::Unavailable(format!("{}: the connection was lost", self.rabbit.place())));
        }
        let alarm = || format!("{}: publishing is blocked by a memory or disk alarm", self.rabbit.place());
        Ok(self.sending.status().blocked().then(alarm))
    }
}

fn to_message(delivery: Delivery) -> Message {
    let headers = delivery.properties.headers().iter().flat_map(FieldTable::inner);
    // The broker's own headers change with each delivery.
    let headers = headers.filter(|(name, _)| !name.as_str().starts_with("x-"));
    Message {
        routing_key: delivery.routing_key.to_string(),
        content_type: delivery
            .properties
            .content_type()
            .as_ref()
            .map(ToString::to_string)
            .unwrap_or_default(),
        headers: headers.filter_map(|(name, value)| Some((name.to_string(), header_text(value)?))).collect(),
        body: delivery.data,
    }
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
            let time =
                i64::try_from(*seconds).ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
            time.map_or_else(|| seconds.to_string(), |time| time.to_string())
        }
        other => format!("{other:?}"),
    })
}
