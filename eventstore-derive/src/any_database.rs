//! `#[subscriber] impl<DB> ..`: the block is compiled once for each database, so that sqlx needs no bounds.

use proc_macro2::{Delimiter, Group, Ident, TokenStream, TokenTree};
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
    // Unless the type has the parameter too, both copies are blocks of one type.
    let is_one_type = !mentions(block.self_ty.to_token_stream(), database);
    (is_one_type || block.items.iter().any(is_in_context)).then_some(())?;
    let (own, shared): (Vec<ImplItem>, Vec<ImplItem>) =
        block.items.iter().cloned().partition(|item| !is_one_type || matches!(item, ImplItem::Fn(_)));
    let name_of =
        |item: &ImplItem| if let ImplItem::Fn(method) = item { Some(method.sig.ident.clone()) } else { None };
    let methods: Vec<Ident> = own.iter().filter(|_| is_one_type).filter_map(name_of).collect();

    let copy = |name: &str| {
        let items = own
            .iter()
            .map(|item| syn::parse2(rename(item.to_token_stream(), &methods, name)))
            .collect::<syn::Result<_>>()?;
        let (copy, gate) =
            (ItemImpl { generics: Generics::default(), items, ..block.clone() }, format_ident!("if_{name}"));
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
    let copies = ["sqlite", "postgres"].map(copy).into_iter().collect::<syn::Result<TokenStream>>();
    let (copies, owner) = (copies.unwrap_or_else(syn::Error::into_compile_error), &block.self_ty);
    let shared = (!shared.is_empty()).then(|| quote!(impl #owner { #(#shared)* }));
    Some(quote!(#shared #copies))
}

/// Gives the methods a database's suffix, where they are declared and where they call each other.
fn rename(tokens: TokenStream, methods: &[Ident], database: &str) -> TokenStream {
    let (mut before, mut tokens, mut renamed) =
        (String::new(), tokens.into_iter().peekable(), TokenStream::new());
    while let Some(token) = tokens.next() {
        let is_call = matches!(tokens.peek(), Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Parenthesis);
        let is_own = before == "fn" || before == "Self::" || (before == "self." && is_call);
        before = match &token {
            TokenTree::Punct(punct) => format!("{before}{}", punct.as_char()),
            TokenTree::Ident(ident) => ident.to_string(),
            _ => String::new(),
        };
        renamed.extend([match token {
            TokenTree::Ident(ident) if is_own && methods.contains(&ident) => {
                format_ident!("{}_for_{database}", ident, span = ident.span()).into()
            }
            TokenTree::Group(group) if group.delimiter() != Delimiter::None => {
                let mut inner = Group::new(group.delimiter(), rename(group.stream(), methods, database));
                inner.set_span(group.span());
                inner.into()
            }
            other => other,
        }]);
    }
    renamed
}
