//! An exchange and service names that no other test uses.

use std::time::Duration;

use eventstore::RabbitMq;
use eventstore_tests::amqp_url;

#[derive(Clone)]
pub struct Network {
    pub url: String,
    pub exchange: String,
}

impl Network {
    pub fn new() -> Self {
        Self::at(&amqp_url())
    }

    pub fn at(url: &str) -> Self {
        Self { url: url.to_owned(), exchange: format!("t{}", uuid::Uuid::now_v7().simple()) }
    }

    /// The same exchange and names, reached another way.
    pub fn through(&self, url: &str) -> Self {
        Self { url: url.to_owned(), ..self.clone() }
    }

    pub fn name_of(&self, role: &str) -> String {
        format!("{}-{role}", self.exchange)
    }

    pub fn config(&self) -> RabbitMq {
        RabbitMq::new(&self.url).exchange(&self.exchange).announce_every(Duration::from_millis(300))
    }

    /// Announces on connecting only, so that catching up cannot cover for a relay that loses events.
    pub fn quiet_config(&self) -> RabbitMq {
        self.config().announce_every(Duration::from_secs(86_400))
    }
}
