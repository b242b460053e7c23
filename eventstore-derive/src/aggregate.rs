//! `#[aggregate]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{Error, Result, ReturnType};

use crate::arguments::{self, punctuation};
use crate::methods::{self, event_type};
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

    let (mut entries, mut checks, mut calls) = (Vec::new(), Vec::new(), Vec::new());
    for method in methods::methods(&block) {
        let [argument] = method.arguments(true, FORM)?;
        if method.signature.asyncness.is_some() || matches!(method.signature.output, ReturnType::Type(..)) {
            let message =
                format!("a stored event is a fact, so applying it cannot wait or fail; write `{FORM}`");
            return Err(Error::new(method.name().span(), message));
        }
        let (event, borrow) = event_type(argument);
        let (name, conditions) = (method.name(), &method.conditions);
        let check = assertion(
            event.span(),
            quote!(__es::is_in_stream::<#event>(#stream)),
            &format!("`{}` is not an event of the stream type \"{}\"", written(event), stream.value()),
        );
        entries.push(method.entry(event));
        checks.push(quote!(#(#conditions)* #check));
        calls.push(quote! {
            #(#conditions)*
            if __indexes.next() == ::core::option::Option::Some(__handler) {
                self.#name(#borrow __es::unerase::<#event>(__event)?);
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

            fn apply_erased(&mut self, __handler: usize, __event: __es::Erased) -> __es::serde_json::Result<()> {
                let __indexes = &mut (0_usize..);
                #(#calls)*
                ::core::result::Result::Ok(())
            }
        }
        __es::inventory::submit! { __es::AggregateEntry { rust_name: #rust_name, handlers: __HANDLERS } }
    })
}
