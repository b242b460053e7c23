//! The user's pool, of either database.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use sqlx::Result;
use sqlx::pool::PoolConnection;

use super::{Backend, Conn, Fence, Profile};

#[derive(Clone)]
pub(crate) struct Db {
    pool: Arc<dyn Pool>,
    pub(crate) profile: Profile,
    /// The name by which sqlx knows the database.
    pub(crate) name: &'static str,
    pub(crate) max_connections: u32,
}

impl Db {
    pub(crate) fn new<DB: Backend>(pool: sqlx::Pool<DB>) -> Self {
        let max_connections = pool.options().get_max_connections();
        Self { pool: Arc::new(pool), profile: DB::PROFILE, name: DB::NAME, max_connections }
    }

    pub(crate) async fn acquire(&self) -> Result<Lease> {
        Ok(Lease { pooled: self.pool.lease().await?, risk: None })
    }

    /// A connection for work that may be cut off. It is reused only after [`Lease::release`].
    pub(crate) async fn acquire_guarded(&self) -> Result<(Lease, Fence)> {
        let fence = Fence::default();
        Ok((Lease { pooled: self.pool.lease().await?, risk: Some(fence.clone()) }, fence))
    }

    /// Whether a connection could be had without waiting for another user of the pool.
    pub(crate) fn has_spare_connection(&self) -> bool {
        self.pool.in_use() < self.max_connections
    }

    pub(crate) async fn shrink_files(&self) -> Result<()> {
        self.pool.shrink_files().await
    }

    pub(crate) async fn listen(&self, wake: Arc<dyn Fn() + Send + Sync>) -> Result<()> {
        self.pool.listen(wake).await
    }
}

trait Pool: Send + Sync {
    fn in_use(&self) -> u32;
    fn shrink_files(&self) -> BoxFuture<'_, Result<()>>;
    fn lease(&self) -> BoxFuture<'_, Result<Box<dyn Pooled>>>;
    fn listen(&self, wake: Arc<dyn Fn() + Send + Sync>) -> BoxFuture<'_, Result<()>>;
}

impl<DB: Backend> Pool for sqlx::Pool<DB> {
    fn in_use(&self) -> u32 {
        self.size().saturating_sub(self.num_idle() as u32)
    }

    fn shrink_files(&self) -> BoxFuture<'_, Result<()>> {
        DB::shrink_files(self)
    }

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
        let Some(connection) = self.take() else { return };
        fence.abandon();
        DB::discard(connection, fence);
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
