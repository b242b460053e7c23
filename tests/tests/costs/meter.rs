//! Counts the statements that sqlx logs. One test at a time has the meter.

use std::sync::{Mutex, Once};

use tracing::field::{Field, Visit};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::{Context, SubscriberExt};

#[derive(Debug, Default)]
pub struct Statement {
    pub text: String,
    pub rows: u64,
}

static STATEMENTS: Mutex<Vec<Statement>> = Mutex::new(Vec::new());

impl Visit for Statement {
    fn record_u64(&mut self, field: &Field, value: u64) {
        if field.name() == "rows_returned" {
            self.rows = value;
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        if ["summary", "db.statement"].contains(&field.name()) {
            self.text += &format!("{value:?}");
        }
    }
}

struct Recorder;

impl<S: tracing::Subscriber> Layer<S> for Recorder {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let mut statement = Statement::default();
        event.record(&mut statement);
        STATEMENTS.lock().unwrap().push(statement);
    }
}

pub struct Meter(#[allow(dead_code)] tokio::sync::MutexGuard<'static, ()>);

impl Meter {
    pub async fn take() -> Self {
        static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            let recorder = Recorder.with_filter(filter_fn(|metadata| metadata.target() == "sqlx::query"));
            tracing::subscriber::set_global_default(tracing_subscriber::registry().with(recorder)).unwrap();
        });
        Self(TURN.lock().await)
    }

    /// Those since the last reading.
    pub fn read(&self) -> Vec<Statement> {
        std::mem::take(&mut STATEMENTS.lock().unwrap())
    }
}
