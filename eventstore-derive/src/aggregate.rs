//! `#[aggregate]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{Error, Result, ReturnType};

use crate::arguments::{self, punctuation};
use crate::methods::{self, Mistakes, event_type};
use crate::support::{assertion, written};

const FORM: &str = "fn name(&mut self, event: YourEvent)";

pub(crate) fn expand(tokens: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let mut stream = None;
    arguments::parse(tokens, &["stream"], |_, meta| {
        stream = Some(arguments::name(meta, punctuation::STREAM)?);
        Ok(())
    })?;
    let stream = stream.ok_or_else(|| arguments::missing("stream", "#[aggregate(stream = \"order\")]"))?;
    let block = methods::parse_block(item, "aggregate")?;

    let mistakes = Mistakes {
        generic: "a method that applies events cannot be generic; name its event, or a group",
        mutability: "a method that applies events takes `&mut self`; move commands and queries to another impl block",
        one_short: format!("each method in this block must be `{FORM}`; move helpers to another impl block"),
    };
    let (mut entries, mut checks, mut calls) = (Vec::new(), Vec::new(), Vec::new());
    for method in methods::methods(&block) {
        let [argument] = method.arguments(true, FORM, &mistakes)?;
        if method.signature.asyncness.is_some() || matches!(method.signature.output, ReturnType::Type(..)) {
            let message =
                format!("a stored event is a fact, so applying it cannot wait or fail; write `{FORM}`");
            return Err(Error::new(method.name().span(), message));
        }
        let (event, borrow) = event_type(argument);
        let (name, conditions) = (method.name(), &method.conditions);
        let check = assertion(
            event.span(),
            quote!(__es::is_in_stream(<#event as ::eventstore::EventSet>::SHARED_STREAM, #stream)),
            &format!("`{}` is not an event of the stream type \"{}\"", written(event), stream.value()),
        );
        entries.push(method.entry(&quote!(<#event as ::eventstore::EventSet>::list_members)));
        checks.push(quote!(#(#conditions)* #check));
        calls.push(quote! {
            #(#conditions)*
            if let ::core::option::Option::Some(__read) = <#event as ::eventstore::EventSet>::read_member(__event) {
                self.#name(#borrow __read?);
                return ::core::result::Result::Ok(());
            }
        });
    }

    let owner = &block.self_ty;
    let rust_name = written(owner);
    Ok(quote! {
        #(#checks)*
        const __HANDLERS: &[__es::HandlerEntry] = &[#(#entries),*];
        #[automatically_derived]
        impl ::eventstore::Aggregate for #owner {
            const STREAM: &'static str = #stream;
            const HANDLERS: &'static [__es::HandlerEntry] = __HANDLERS;

            fn apply_stored(&mut self, __event: &impl __es::StoredEvent) -> ::eventstore::Result<()> {
                #(#calls)*
                ::core::result::Result::Ok(())
            }
        }
        __es::inventory::submit! { __es::AggregateEntry { rust_name: #rust_name, handlers: __HANDLERS } }
    })
}
