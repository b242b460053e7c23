//! The user's pool, of either database.

mod acquire;
mod reserve;

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use acquire::{ServerLimit, acquire};
use futures_util::future::BoxFuture;
pub(crate) use reserve::Reserve;
use sqlx::Result;
use sqlx::pool::PoolConnection;

use super::{Backend, Conn, Fence, Profile};

#[derive(Clone)]
pub(crate) struct Db {
    pool: Arc<dyn Pool>,
    reserve: Arc<Mutex<Weak<Reserve>>>,
    pub(crate) profile: Profile,
    /// The name by which sqlx knows the database.
    pub(crate) name: &'static str,
    pub(crate) max_connections: u32,
}

impl Db {
    pub(crate) fn new<DB: Backend>(pool: sqlx::Pool<DB>) -> Self {
        let max_connections = pool.options().get_max_connections();
        Self {
            pool: Arc::new(Typed::new(pool)),
            reserve: Arc::default(),
            profile: DB::PROFILE,
            name: DB::NAME,
            max_connections,
        }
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
        self.pool.has_spare_connection()
    }

    /// One for all who hold it at the same time.
    pub(crate) fn reserve(&self) -> Arc<Reserve> {
        let mut shared = self.reserve.lock().unwrap_or_else(PoisonError::into_inner);
        let reserve = shared.upgrade().unwrap_or_else(|| Arc::new(Reserve(self.pool.reserve())));
        *shared = Arc::downgrade(&reserve);
        reserve
    }

    pub(crate) async fn shrink_files(&self) -> Result<()> {
        self.pool.shrink_files().await
    }

    pub(crate) async fn listen(&self, wake: Arc<dyn Fn() + Send + Sync>) -> Result<()> {
        self.pool.listen(wake).await
    }
}

trait Pool: Send + Sync {
    fn shrink_files(&self) -> BoxFuture<'_, Result<()>>;
    fn has_spare_connection(&self) -> bool;
    fn reserve(&self) -> Arc<dyn Pool>;
    fn lease(&self) -> BoxFuture<'_, Result<Box<dyn Pooled>>>;
    fn listen(&self, wake: Arc<dyn Fn() + Send + Sync>) -> BoxFuture<'_, Result<()>>;
}

struct Typed<DB: Backend> {
    pool: sqlx::Pool<DB>,
    limit: Arc<ServerLimit>,
}

impl<DB: Backend> Typed<DB> {
    fn new(pool: sqlx::Pool<DB>) -> Self {
        Self { pool, limit: Arc::default() }
    }
}

impl<DB: Backend> Pool for Typed<DB> {
    fn has_spare_connection(&self) -> bool {
        let Self { pool, limit } = self;
        pool.num_idle() > 0 || (pool.size() < pool.options().get_max_connections() && !limit.is_reached())
    }

    fn reserve(&self) -> Arc<dyn Pool> {
        // A server's connection is opened ahead of need, since the application can use up the server's limit too.
        let ahead = u32::from(!DB::PROFILE.has_one_writer);
        let options = self.pool.options().clone().max_connections(1).min_connections(ahead);
        let options = options.idle_timeout(None).max_lifetime(None);
        Arc::new(Self::new(options.connect_lazy_with((*self.pool.connect_options()).clone())))
    }

    fn shrink_files(&self) -> BoxFuture<'_, Result<()>> {
        DB::shrink_files(&self.pool)
    }

    fn lease(&self) -> BoxFuture<'_, Result<Box<dyn Pooled>>> {
        Box::pin(
            async move { Ok(Box::new(Some(acquire(&self.pool, &self.limit).await?)) as Box<dyn Pooled>) },
        )
    }

    fn listen(&self, wake: Arc<dyn Fn() + Send + Sync>) -> BoxFuture<'_, Result<()>> {
        DB::listen(&self.pool, wake)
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
