//! An exchange that no other test uses, so that every test can call its services `shop` and `depot`.

use eventstore_tests::amqp_url;
use lapin::{Channel, Connection};

pub struct Exchange(pub String);

async fn channel() -> Channel {
    Connection::connect(&amqp_url(), Default::default()).await.unwrap().create_channel().await.unwrap()
}

impl Exchange {
    pub fn new() -> Self {
        Self(format!("t{}", uuid::Uuid::now_v7().simple()))
    }

    pub async fn delete_queue(&self, service: &str) {
        let queue = format!("{}.{service}", self.0);
        channel().await.queue_delete(queue.into(), Default::default()).await.unwrap();
    }

    /// Each quorum queue that is left behind slows the shared broker down.
    pub async fn delete(self) {
        self.delete_queue("shop").await;
        self.delete_queue("depot").await;
        channel().await.exchange_delete(self.0.into(), Default::default()).await.unwrap();
    }
}
