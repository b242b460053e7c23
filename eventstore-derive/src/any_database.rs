//! `#[subscriber] impl<DB> ..`: the block is compiled once for each database, so that sqlx needs no bounds.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{GenericParam, Generics, ImplItem, ItemImpl};

use crate::subscriber::{self, Kind};
use crate::support::{hidden, mentions};

/// `None` unless it is a block with one type parameter that its methods use.
pub(crate) fn expand(arguments: &TokenStream, item: &TokenStream) -> Option<TokenStream> {
    let block: ItemImpl = syn::parse2(item.clone()).ok()?;
    let [GenericParam::Type(parameter)] = Vec::from_iter(&block.generics.params)[..] else { return None };
    let database = &parameter.ident;
    let is_in_context = |item: &ImplItem| matches!(item, ImplItem::Fn(method) if method.sig.inputs.last().is_some_and(|last| mentions(last.to_token_stream(), database)));
    block.items.iter().any(is_in_context).then_some(())?;

    let copy = |name: &str| {
        let (mut copy, gate) =
            (ItemImpl { generics: Generics::default(), ..block.clone() }, format_ident!("if_{name}"));
        // Unless the type has the parameter too, both copies are methods of one type.
        if !mentions(block.self_ty.to_token_stream(), database) {
            for item in &mut copy.items {
                if let ImplItem::Fn(method) = item {
                    method.sig.ident =
                        format_ident!("{}_for_{name}", method.sig.ident, span = method.sig.ident.span());
                }
            }
        }
        let registration =
            hidden(subscriber::expand(Kind::Subscriber, arguments.clone(), copy.to_token_stream())?);
        let backend = format_ident!("{name}");
        // The user's bound may be all that its import is for.
        let bounds = &parameter.bounds;
        Ok(quote! {
            ::eventstore::__private::#gate! {
                const _: () = {
                    type #database = ::eventstore::__private::#backend::Database;
                    const fn _meets_its_bounds<__Database: #bounds>() {}
                    #copy
                    #registration
                };
            }
        })
    };
    Some(
        ["sqlite", "postgres"]
            .map(copy)
            .into_iter()
            .collect::<syn::Result<TokenStream>>()
            .unwrap_or_else(syn::Error::into_compile_error),
    )
}
