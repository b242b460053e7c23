//! The attributes of the `eventstore` crate. Depend on that crate, which documents them.

mod aggregate;
mod any_database;
mod arguments;
mod methods;
mod subscriber;
mod support;
mod upcast;
mod versioned;

use proc_macro::TokenStream;
use subscriber::Kind;

#[expect(missing_docs, reason = "documented where it is re-exported")]
#[proc_macro_attribute]
pub fn event(arguments: TokenStream, item: TokenStream) -> TokenStream {
    versioned::expand(versioned::Attribute::Event, arguments.into(), item.into()).into()
}

#[expect(missing_docs, reason = "documented where it is re-exported")]
#[proc_macro_attribute]
pub fn normalize(arguments: TokenStream, item: TokenStream) -> TokenStream {
    versioned::expand(versioned::Attribute::Normalize, arguments.into(), item.into()).into()
}

#[expect(missing_docs, reason = "documented where it is re-exported")]
#[proc_macro_attribute]
pub fn upcast(arguments: TokenStream, item: TokenStream) -> TokenStream {
    support::beside(item.into(), |item| upcast::expand(arguments.into(), item)).into()
}

#[expect(missing_docs, reason = "documented where it is re-exported")]
#[proc_macro_attribute]
pub fn subscriber(arguments: TokenStream, item: TokenStream) -> TokenStream {
    let [arguments, item]: [proc_macro2::TokenStream; 2] = [arguments.into(), item.into()];
    let for_one_database = || {
        support::beside(item.clone(), |item| subscriber::expand(Kind::Subscriber, arguments.clone(), item))
    };
    any_database::expand(&arguments, &item).unwrap_or_else(for_one_database).into()
}

#[expect(missing_docs, reason = "documented where it is re-exported")]
#[proc_macro_attribute]
pub fn reactor(arguments: TokenStream, item: TokenStream) -> TokenStream {
    support::beside(item.into(), |item| subscriber::expand(Kind::Reactor, arguments.into(), item)).into()
}

#[expect(missing_docs, reason = "documented where it is re-exported")]
#[proc_macro_attribute]
pub fn aggregate(arguments: TokenStream, item: TokenStream) -> TokenStream {
    support::beside(item.into(), |item| aggregate::expand(arguments.into(), item)).into()
}

/// Generates nothing. It keeps `#[serde(..)]` and `#[schemars(..)]` legal on the user's type.
#[doc(hidden)]
#[proc_macro_derive(Helpers, attributes(serde, schemars))]
pub fn helpers(_: TokenStream) -> TokenStream {
    TokenStream::new()
}
