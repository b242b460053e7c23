//! Where the caller's statements run: on a sqlx connection, or in a transaction that another library hides.

use super::Conn;

pub(crate) enum Caller<'a> {
    Sqlx(&'a mut Conn),
    #[cfg(feature = "sea-orm")]
    SeaOrm(super::sea_orm::Bridge<'a>),
}

impl<'a> From<&'a mut Conn> for Caller<'a> {
    fn from(conn: &'a mut Conn) -> Self {
        Self::Sqlx(conn)
    }
}

impl Caller<'_> {
    /// The connection, and what must be polled beside any work on it.
    pub(crate) fn split(&mut self) -> (&mut Conn, Helper<'_>) {
        match self {
            Self::Sqlx(conn) => (*conn, Helper(None)),
            #[cfg(feature = "sea-orm")]
            Self::SeaOrm(bridge) => {
                let (conn, serving) = bridge.split();
                (conn, Helper(Some(serving)))
            }
        }
    }
}

pub(crate) struct Helper<'a>(Option<futures_util::future::BoxFuture<'a, std::convert::Infallible>>);

impl Helper<'_> {
    pub(crate) async fn beside<T>(self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        let Some(serving) = self.0 else { return work.await };
        tokio::select! {
            biased;
            outcome = &mut work => outcome,
            never = serving => match never {},
        }
    }
}
