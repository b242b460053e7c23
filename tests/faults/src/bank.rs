//! The application under test: its events, its tables and its subscribers.

use eventstore::{Context, HandlerResult, Recorded, event, subscriber, upcast};
use sqlx::{AssertSqlSafe, Postgres, Sqlite};

use crate::checker::Entry;

pub const ACCOUNTS: i64 = 200;
/// Handles one event at a time. With a broker, it runs in the other service.
pub const EACH: &str = "each";
/// The bulk form. It runs beside the writers.
pub const BULK: &str = "bulk";

#[event(stream = "account", name = "changed", version = 1)]
pub struct ChangedV1 {
    pub number: i64,
    pub amount: String,
    pub token: i64,
}

/// `number` counts the account's changes in the bank's own table. `token` is unique to one attempt at writing.
#[event(stream = "account", name = "changed", version = 2)]
pub struct Changed {
    pub number: i64,
    pub cents: i64,
    pub token: i64,
}

#[upcast(from = 1)]
fn parse_amount(old: ChangedV1) -> Result<Changed, std::num::ParseIntError> {
    Ok(Changed { number: old.number, cents: old.amount.parse()?, token: old.token })
}

/// No table has a unique key that would hide a doubled effect. Workers of format 1 write no `event_id`.
pub fn tables(is_postgres: bool) -> String {
    let add = "update balances set cents = cents + new.cents, changes = changes + 1
               where subscriber = new.subscriber and account = new.account;";
    let (serial, trigger) = if is_postgres {
        let function = format!(
            "create function add() returns trigger language plpgsql as $$ begin {add} return null; end $$"
        );
        (
            "bigserial",
            format!(
                "{function}; create trigger add after insert on effects for each row execute function add()"
            ),
        )
    } else {
        ("integer", format!("create trigger keep after insert on effects begin {add} end"))
    };
    let accounts: Vec<String> = (0..ACCOUNTS).map(|id| format!("({id}, 0, 0)")).collect();
    format!(
        "create table quota (events bigint); insert into quota values (0);
         create table accounts (id bigint primary key, cents bigint, changes bigint); insert into accounts values {};
         create table ledger (account bigint, number bigint, cents bigint, token bigint);
         create table effects (id {serial} primary key, subscriber text, account bigint, number bigint, cents bigint, token bigint, event_id text);
         create table balances (subscriber text, account bigint, cents bigint, changes bigint, primary key (subscriber, account));
         insert into balances select '{EACH}', id, 0, 0 from accounts union all select '{BULK}', id, 0, 0 from accounts;
         {errands}; {signatures};
         {trigger}",
        accounts.join(", "),
        errands = crate::errands::TABLES,
 signatures = crate::signatures::TABLES
    )
}

/// Rows for `values`, each after `prefix`.
pub fn rows(prefix: &str, entries: &[Entry]) -> String {
    let row = |Entry { account, number, cents, token }: &Entry| {
        format!("({prefix}{account}, {number}, {cents}, {token})")
    };
    entries.iter().map(row).collect::<Vec<_>>().join(", ")
}

fn entry(event: &Recorded, Changed { number, cents, token }: Changed) -> HandlerResult<Entry> {
    Ok(Entry { account: event.stream_id().parse()?, number, cents, token })
}

macro_rules! subscribers {
    ($module:ident, $db:ty) => {
        mod $module {
            use super::*;

            #[derive(Default)]
            struct Each;

            #[subscriber(name = "each", lanes = 2)]
            impl Each {
                async fn on_changed(&self, event: Changed, cx: &mut Context<'_, $db>) -> HandlerResult {
                    let Entry { account, number, cents, token } = entry(cx.event(), event)?;
                    sqlx::query("insert into effects (subscriber, account, number, cents, token, event_id) values ('each', $1, $2, $3, $4, $5)")
                        .bind(account)
                        .bind(number)
                        .bind(cents)
                        .bind(token)
                        .bind(cx.event().id().as_str())
                        .execute(cx.conn())
                        .await?;
                    match (token % 5000, cx.attempt()) {
                        (0, 1 | 2) => Err("fails on purpose".into()),
                        (1, 1) => std::panic::resume_unwind(Box::new("panics on purpose")),
                        _ => Ok(()),
                    }
                }
            }

            #[derive(Default)]
            struct Bulk;

            #[subscriber(name = "bulk", stream = "account", lanes = 3, batch = 500)]
            impl Bulk {
                async fn on_changes(&self, events: Vec<Recorded>, cx: &mut Context<'_, $db>) -> HandlerResult {
                    let entries: Vec<Entry> = events.iter().map(|event| entry(event, event.decode()?)).collect::<HandlerResult<_>>()?;
                    let insert = format!("insert into effects (subscriber, account, number, cents, token) values {}", rows("'bulk', ", &entries));
                    sqlx::raw_sql(AssertSqlSafe(insert)).execute(cx.conn()).await?;
                    let first_tries = &entries[usize::from(cx.attempt() > 1)..];
                    if first_tries.iter().any(|entry| entry.token % 10_000 == 2) { Err("fails on purpose".into()) } else { Ok(()) }
                }
            }
        }
    };
}

subscribers!(on_postgres, Postgres);
subscribers!(on_sqlite, Sqlite);
