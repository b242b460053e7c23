//! The user's pool, of either database.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use sqlx::pool::PoolConnection;
use sqlx::{Connection as _, Result};

use super::{Backend, Conn, Dialect, Fence};

#[derive(Clone)]
pub(crate) struct Db {
    pool: Arc<dyn Pool>,
    pub(crate) dialect: Dialect,
    /// The name by which sqlx knows the database.
    pub(crate) name: &'static str,
    pub(crate) max_connections: u32,
}

impl Db {
    pub(crate) fn new<DB: Backend>(pool: sqlx::Pool<DB>) -> Self {
        let max_connections = pool.options().get_max_connections();
        Self { pool: Arc::new(pool), dialect: DB::DIALECT, name: DB::NAME, max_connections }
    }

    pub(crate) async fn acquire(&self) -> Result<Lease> {
        Ok(Lease { pooled: self.pool.lease().await?, risk: None })
    }

    /// A connection for work that may be cut off. It is reused only after [`Lease::release`].
    pub(crate) async fn acquire_guarded(&self) -> Result<(Lease, Fence)> {
        let fence = Fence::default();
        Ok((Lease { pooled: self.pool.lease().await?, risk: Some(fence.clone()) }, fence))
    }

    pub(crate) async fn listen(&self, wake: Arc<dyn Fn() + Send + Sync>) -> Result<()> {
        self.pool.listen(wake).await
    }
}

trait Pool: Send + Sync {
    fn lease(&self) -> BoxFuture<'_, Result<Box<dyn Pooled>>>;
    fn listen(&self, wake: Arc<dyn Fn() + Send + Sync>) -> BoxFuture<'_, Result<()>>;
}

impl<DB: Backend> Pool for sqlx::Pool<DB> {
    fn lease(&self) -> BoxFuture<'_, Result<Box<dyn Pooled>>> {
        Box::pin(async move { Ok(Box::new(Some(self.acquire().await?)) as Box<dyn Pooled>) })
    }

    fn listen(&self, wake: Arc<dyn Fn() + Send + Sync>) -> BoxFuture<'_, Result<()>> {
        DB::listen(self, wake)
    }
}

trait Pooled: Send {
    fn conn(&self) -> &Conn;
    fn conn_mut(&mut self) -> &mut Conn;
    fn discard(&mut self, fence: Fence);
}

const TAKEN: &str = "the connection is taken only when its lease is dropped";

impl<DB: Backend> Pooled for Option<PoolConnection<DB>> {
    fn conn(&self) -> &Conn {
        DB::erase_ref(self.as_ref().expect(TAKEN))
    }

    fn conn_mut(&mut self) -> &mut Conn {
        DB::erase(self.as_mut().expect(TAKEN))
    }

    fn discard(&mut self, fence: Fence) {
        let Some(mut connection) = self.take() else { return };
        fence.abandon();
        match (DB::DIALECT, tokio::runtime::Handle::try_current()) {
            // Closing could destroy an in-memory database, and there is no network to distrust.
            (Dialect::Sqlite, Ok(runtime)) => drop(runtime.spawn(async move {
                if connection.ping().await.is_err() || connection.is_in_transaction() {
                    connection.close_on_drop();
                }
                fence.lift();
            })),
            // The pool would wait for ever for an answer from a peer that has gone silent.
            _ => connection.close_on_drop(),
        }
    }
}

pub(crate) struct Lease {
    pooled: Box<dyn Pooled>,
    risk: Option<Fence>,
}

impl Lease {
    /// Gives the connection back to the pool, unless a handler left a transaction open on it.
    pub(crate) fn release(mut self) {
        if let Some(fence) = self.risk.take_if(|_| !self.pooled.conn().has_transaction()) {
            fence.lift();
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(fence) = self.risk.take() {
            self.pooled.discard(fence);
        }
    }
}

impl Deref for Lease {
    type Target = Conn;

    fn deref(&self) -> &Conn {
        self.pooled.conn()
    }
}

impl DerefMut for Lease {
    fn deref_mut(&mut self) -> &mut Conn {
        self.pooled.conn_mut()
    }
}
