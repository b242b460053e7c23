//! The `TestStore` of each database, under one name.

use eventstore::testing::TestStore;
use eventstore::{Backend, Builder};
use sqlx::{Postgres, Sqlite};

pub trait Throwaway: Backend {
    async fn throwaway(configure: fn(Builder<Self>) -> Builder<Self>) -> TestStore<Self>;
}

impl Throwaway for Sqlite {
    async fn throwaway(configure: fn(Builder<Self>) -> Builder<Self>) -> TestStore<Self> {
        TestStore::sqlite_with(configure).await
    }
}

impl Throwaway for Postgres {
    async fn throwaway(configure: fn(Builder<Self>) -> Builder<Self>) -> TestStore<Self> {
        TestStore::postgres_with(&eventstore_tests::postgres_url(), configure).await
    }
}
