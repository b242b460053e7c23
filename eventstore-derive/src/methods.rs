//! The impl blocks of subscribers and aggregates, whose methods each take one event.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, FnArg, Ident, ImplItem, ItemImpl, ReceiverKind, Result, Signature, Type};

use crate::support::{location, refuse_generics};

pub(crate) struct Method<'a> {
    pub(crate) signature: &'a Signature,
    /// The `cfg` attributes that decide whether it exists.
    pub(crate) conditions: Vec<&'a syn::Attribute>,
}

/// What to say about the likeliest mistakes in a method's signature.
pub(crate) struct Mistakes {
    pub(crate) generic: &'static str,
    pub(crate) mutability: &'static str,
    /// It has one argument too few.
    pub(crate) one_short: String,
}

pub(crate) fn parse_block(item: TokenStream, attribute: &str) -> Result<ItemImpl> {
    let place = format!("`#[{attribute}]` goes on the type's own impl block: `impl YourType {{ .. }}`");
    let block: ItemImpl = syn::parse2(item).map_err(|error| Error::new(error.span(), &place))?;
    if let Some((path, _)) = &block.trait_ {
        return Err(Error::new_spanned(path, place));
    }
    refuse_generics(
        &block.generics,
        &format!("a generic block cannot be registered; write `#[{attribute}]` on a concrete type"),
    )?;
    Ok(block)
}

pub(crate) fn methods(block: &ItemImpl) -> Vec<Method<'_>> {
    let functions = block.items.iter().filter_map(|item| match item {
        ImplItem::Fn(function) => Some(function),
        _ => None,
    });
    functions
        .map(|function| Method {
            signature: &function.sig,
            conditions: function.attrs.iter().filter(|attribute| attribute.path().is_ident("cfg")).collect(),
        })
        .collect()
}

impl<'a> Method<'a> {
    pub(crate) fn name(&self) -> &'a Ident {
        &self.signature.ident
    }

    /// The types of the arguments after `&self` or `&mut self`, of which there must be `N`.
    pub(crate) fn arguments<const N: usize>(
        &self,
        mutable: bool,
        form: &str,
        mistakes: &Mistakes,
    ) -> Result<[&'a Type; N]> {
        let expected =
            format!("each method in this block must be `{form}`; move helpers to another impl block");
        refuse_generics(&self.signature.generics, mistakes.generic)?;
        match self.signature.inputs.first() {
            Some(FnArg::Receiver(receiver)) => match &receiver.kind {
                ReceiverKind::Reference(_, _, mutability) if mutability.is_some() == mutable => {}
                ReceiverKind::Reference(..) => return Err(Error::new_spanned(receiver, mistakes.mutability)),
                _ => return Err(Error::new_spanned(receiver, expected)),
            },
            _ => return Err(Error::new(self.name().span(), expected)),
        }
        let types = self.signature.inputs.iter().filter_map(|input| match input {
            FnArg::Typed(argument) => Some(&*argument.ty),
            FnArg::Receiver(_) => None,
        });
        types.collect::<Vec<_>>().try_into().map_err(|types: Vec<&Type>| {
            let message = if types.len() + 1 == N { mistakes.one_short.clone() } else { expected };
            Error::new(self.signature.paren_token.span.join(), message)
        })
    }

    pub(crate) fn entry(&self, members: &TokenStream) -> TokenStream {
        let (conditions, method, location) =
            (&self.conditions, self.name().to_string(), location(self.name().span()));
        quote! {
            #(#conditions)*
            __es::HandlerEntry { method: #method, location: #location, events: __es::Members(#members) }
        }
    }
}

/// The event's type, and the `&` to put before it if the method borrows it.
pub(crate) fn event_type(argument: &Type) -> (&Type, Option<TokenStream>) {
    match argument {
        Type::Reference(reference) => (&reference.elem, Some(quote!(&))),
        owned => (owned, None),
    }
}
