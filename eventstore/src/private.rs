//! What generated code calls. Not part of the public API.

#![allow(missing_docs, reason = "public only for generated code")]

pub use {inventory, schemars, serde, serde_json};

pub use eventstore_derive::Helpers;

pub use crate::aggregate::compare::{Pair, Sameness};
pub use crate::aggregate::snapshots::{Snapshots, Storable};
pub use crate::normalize::constraints::declared::{
    Unlimited, declare, enforce, enforce_choices, forbid_null,
};
pub use crate::normalize::field::{Outcome, Pick, read_through, returned_by, taken_by};
pub use crate::normalize::form::{AsString, HasForm, is_form_of};
pub use crate::normalize::json_schema::{is_shallow, marked_schema};
pub use crate::normalize::marked::{read_marked, write_marked};
pub use crate::normalize::parts::parts;
pub use crate::normalize::read_one_of;
pub use crate::normalize::services::{Services, injected, require};
pub use crate::normalize::stored::unerase;
pub use crate::registry::{
    ANY_DATABASE, AggregateEntry, Erased, Facts, HandlerEntry, Location, MemberVisitor, Members, Split,
    SplitterEntry, Step, StoredEvent, SubscriberEntry, SubscriberRegistration, TypeEntry, TypeRef,
    TypeRegistration, UpcasterEntry, facts, is_in_stream, same_family, shared_stream,
};
pub use crate::schema::describe::{Placement, add_computed, flattened, nullable, one_of, without_required};
#[cfg(feature = "cli")]
pub use crate::streams::snapshot::audit::SnapshotAudit;
#[cfg(feature = "_store")]
pub use crate::subscribe::handler::{
    BoxFuture, ByDefault, ByProvision, Call, ContextOf, Handled, Input, Instance, ReactorContextOf,
    SubscriberCode, bind,
};

#[cfg(feature = "_fuzz")]
pub use crate::{
    broker::fuzzing::{parse_message, rewrite_line},
    schema::compare::breaks,
    vault::fuzzing::{open_text, seal_text},
};

/// Traits that take part in method lookup on [`Pick`].
pub mod lookup {
    pub use crate::aggregate::compare::{ByDebug as _, ByEquality as _, ByJson as _, ByNothing as _};
    pub use crate::normalize::field::{PickRegistered as _, PickSerde as _};
    pub use crate::schema::describe::{
        DescribeBoth as _, DescribeDeclared as _, DescribeTraced as _, DescribeUnknown as _,
    };
}

/// What a type's private copy falls back on when serde's derive has failed, which is a compile error already.
pub trait Underived<T> {
    fn serialize<S: serde::Serializer>(_: &T, _: S) -> Result<S::Ok, S::Error> {
        Err(serde::ser::Error::custom("serde has derived nothing for this type"))
    }

    fn deserialize<'de, D: serde::Deserializer<'de>>(_: D) -> Result<T, D::Error> {
        Err(serde::de::Error::custom("serde has derived nothing for this type"))
    }
}

/// Defines a macro that keeps its items only if this crate has the feature, which generated code cannot ask.
macro_rules! feature_gate {
    ($dollar:tt $name:ident, $exported:ident, $feature:literal) => {
        #[cfg(feature = $feature)]
        #[doc(hidden)]
        #[macro_export]
        macro_rules! $exported { ($dollar($dollar item:tt)*) => { $dollar($dollar item)* }; }

        #[cfg(not(feature = $feature))]
        #[doc(hidden)]
        #[macro_export]
        macro_rules! $exported {
            ($dollar($dollar item:tt)*) => {};
        }

        pub use $exported as $name;
    };
}

feature_gate!($ if_cli, __if_cli, "cli");
feature_gate!($ if_sqlite, __if_sqlite, "sqlite");
feature_gate!($ if_postgres, __if_postgres, "postgres");

#[cfg(feature = "sqlite")]
pub mod sqlite {
    pub type Database = sqlx::Sqlite;
}

#[cfg(feature = "postgres")]
pub mod postgres {
    pub type Database = sqlx::Postgres;
}
