//! The processes that the harness starts and kills.

use std::time::Duration;

use eventstore::{AnyEvent, Backend, EventStore, RabbitMq, Retry};
use fastrand::Rng;
use sqlx::pool::PoolOptions;
use sqlx::{AssertSqlSafe, Pool, Postgres, Sqlite};

use crate::bank::{self, ACCOUNTS, BULK, Changed, ChangedV1, EACH};
use crate::checker::Entry;
use crate::errands::{MAIL, REMINDERS, set_reminder};
use crate::signatures::{SIGNATURES, sign};

const PAUSE: Duration = Duration::from_millis(50);

pub const ROLES: [&str; 4] = ["write", "bank", "books", "alone"];

/// `broker` has the URLs of its nodes, with commas between them. It returns only on a fault that the library gave up on.
pub async fn work(role: &str, database: &str, broker: &str, seed: u64) -> anyhow::Result<()> {
    // The harness holds the other end, so no worker outlives it.
    std::thread::spawn(|| {
        std::process::exit(i32::from(std::io::stdin().read_line(&mut String::new()).is_err()))
    });
    if database.starts_with("postgres") {
        let pool = PoolOptions::<Postgres>::new()
            .max_connections(6)
            .acquire_timeout(Duration::from_secs(5))
            .connect_lazy(database)?;
        let store = open(pool, role, broker).await?;
        if role == "write" {
            write_on_postgres(&store, seed).await
        } else {
            Ok(store.run(std::future::pending::<()>()).await?)
        }
    } else {
        let store = open(eventstore::sqlite::connect(database).await?, role, broker).await?;
        if role == "write" {
            write_on_sqlite(&store, seed).await
        } else {
            Ok(store.run(std::future::pending::<()>()).await?)
        }
    }
}

async fn open<DB: Backend>(pool: Pool<DB>, role: &str, broker: &str) -> eventstore::Result<EventStore<DB>> {
    loop {
        let builder = EventStore::builder(pool.clone())
            .retry(Retry::fixed(PAUSE, u32::MAX))
            .timeout(Duration::from_secs(5));
        let mut urls = broker.split(',');
        let broker = RabbitMq::new(urls.next().unwrap_or_default())
            .fallback_urls(urls)
            .announce_every(Duration::from_secs(1));
        let builder = match role {
            "bank" => builder.only([BULK, REMINDERS]).service(role).rabbitmq(broker),
            "books" => builder.only([EACH, MAIL, SIGNATURES]).service(role).rabbitmq(broker),
            _ => builder,
        };
        match builder.open().await {
            // A supervisor would start the process again.
            Err(eventstore::Error::Database(error)) => tracing::warn!(%error, "cannot open the store yet"),
            opened => return opened,
        }
        tokio::time::sleep(PAUSE).await;
    }
}

fn event(entry: &Entry) -> Box<dyn AnyEvent> {
    let Entry { number, cents, token, .. } = *entry;
    if token % 7 == 0 {
        Box::new(ChangedV1 { number, amount: cents.to_string(), token })
    } else {
        Box::new(Changed { number, cents, token })
    }
}

macro_rules! writer {
    ($write:ident, $transfer:ident, $db:ty) => {
        /// An error may mean committed or not. Only the ledger says which, so it just goes on.
        async fn $write(store: &EventStore<$db>, seed: u64) -> anyhow::Result<()> {
            let mut random = Rng::with_seed(seed);
            loop {
                match $transfer(store, &mut random).await {
                    Ok(true) => continue,
                    Ok(false) => {}
                    Err(eventstore::Error::Database(error)) => tracing::warn!(%error, "a transfer failed"),
                    Err(other) => return Err(other.into()),
                }
                tokio::time::sleep(PAUSE).await;
            }
        }

        /// Moves some amounts between two accounts. Gives `false` if the quota is used up.
        async fn $transfer(store: &EventStore<$db>, random: &mut Rng) -> eventstore::Result<bool> {
            let has_room = "select sum(changes) < (select events from quota) from accounts";
            if !sqlx::query_scalar::<_, bool>(has_room).fetch_one(store.pool()).await? {
                return Ok(false);
            }
            // Half of all transfers touch one of four accounts, which makes the writers wait for each other.
            let among = if random.bool() { 4 } else { ACCOUNTS - 1 };
            let first = random.i64(0..among);
            let second = random.i64(first + 1..ACCOUNTS);
            let count = if random.bool() { 1 } else { random.i64(2..60) };
            let amounts: Vec<i64> = (0..count).map(|_| random.i64(-999..1000)).collect();

            let mut tx = store.begin().await?;
            let mut last_token: i64 = 0;
            for (account, sign) in [(first, 1), (second, -1)] {
                let change = "update accounts set cents = cents + $2, changes = changes + $3 where id = $1 returning changes - $3";
                let change = sqlx::query_scalar(change).bind(account).bind(sign * amounts.iter().sum::<i64>()).bind(count);
                let before: i64 = change.fetch_one(&mut *tx).await?;
                let entry = |(number, cents): (i64, &i64)| Entry { account, number, cents: sign * cents, token: random.i64(0..) };
                let entries: Vec<Entry> = (before + 1..).zip(&amounts).map(entry).collect();
                last_token = entries[entries.len() - 1].token;
                let insert = format!("insert into ledger values {}", bank::rows("", &entries));
                sqlx::raw_sql(AssertSqlSafe(insert)).execute(&mut *tx).await?;
                let events: Vec<Box<dyn AnyEvent>> = entries.iter().map(event).collect();
                let events: Vec<&dyn AnyEvent> = events.iter().map(AsRef::as_ref).collect();
                store.append_all(&mut tx, &account.to_string(), &events).expect_sequence(before).await?;
            }
            if set_reminder(store, &mut *tx, last_token).await? {
                sqlx::query("insert into reminders values ($1)").bind(last_token).execute(&mut *tx).await?;
            }
            let signs = sqlx::query_scalar::<_, bool>("select count(*) = 0 from unsigned_run").fetch_one(&mut *tx).await?;
            if signs && let Some(signer) = sign(store, &mut *tx, last_token).await? {
                sqlx::query("insert into erased values ($1)").bind(signer).execute(&mut *tx).await?;
            }
            if random.u8(0..10) == 0 {
                tx.rollback().await?;
            } else {
                tx.commit().await?;
                // This tells the harness which commits the database has acknowledged.
                println!("{last_token}");
            }
            Ok(true)
        }
    };
}

writer!(write_on_postgres, transfer_on_postgres, Postgres);
writer!(write_on_sqlite, transfer_on_sqlite, Sqlite);
