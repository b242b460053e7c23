//! An exchange and service names that no other test uses.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use eventstore::RabbitMq;
use eventstore_tests::amqp_url;

use crate::outsider::Outsider;

pub struct Network {
    pub url: String,
    pub exchange: String,
    /// The services whose queues are deleted at the end. `None` where the whole broker or virtual host goes.
    services: Option<Mutex<BTreeSet<String>>>,
}

impl Network {
    /// On the shared broker.
    pub fn new() -> Self {
        let mut network = Self::at(&amqp_url());
        network.services = Some(Mutex::default());
        network
    }

    pub fn at(url: &str) -> Self {
        Self { url: url.to_owned(), exchange: format!("t{}", uuid::Uuid::now_v7().simple()), services: None }
    }

    pub fn name_of(&self, role: &str) -> String {
        let name = format!("{}-{role}", self.exchange);
        if let Some(services) = &self.services {
            services.lock().unwrap().insert(name.clone());
        }
        name
    }

    pub fn queue_of(&self, role: &str) -> String {
        format!("eventstore.{}", self.name_of(role))
    }

    pub fn config(&self) -> RabbitMq {
        self.config_through(&self.url)
    }

    pub fn config_through(&self, url: &str) -> RabbitMq {
        RabbitMq::new(url).exchange(&self.exchange).announce_every(Duration::from_millis(300))
    }

    /// Announces on connecting only, so that catching up cannot cover for a relay that loses events.
    pub fn quiet_config(&self) -> RabbitMq {
        self.config().announce_every(Duration::from_secs(86_400))
    }
}

/// Each quorum queue that is left behind slows the shared broker down.
impl Drop for Network {
    fn drop(&mut self) {
        let Some(services) = self.services.take().filter(|_| !std::thread::panicking()) else { return };
        let clean_up = async {
            let outsider = Outsider::on(self).await;
            for service in services.into_inner().unwrap() {
                outsider.delete_queue(&format!("eventstore.{service}")).await;
            }
            outsider.delete_exchange().await;
        };
        std::thread::scope(|scope| {
            scope.spawn(|| tokio::runtime::Runtime::new().unwrap().block_on(clean_up));
        });
    }
}
