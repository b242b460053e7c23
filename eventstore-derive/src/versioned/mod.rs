//! `#[event]` and `#[normalize]`.
//!
//! serde and schemars derive their code for a private copy of the type, and the impls for the real
//! type call that. The real type's own impls stay free to add the marker, or to be the user's.

mod attributes;
mod constraints;
mod derives;
mod field;
mod group;
mod impls;
mod one_of;
mod options;
mod shadow;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, Error, Field, Result};

use crate::support::{hidden, refuse_generics};
use attributes::Keys;
use derives::Derived;
use options::Parsed;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Attribute {
    Event,
    Normalize,
}

pub(crate) fn expand(attribute: Attribute, arguments: TokenStream, item: TokenStream) -> TokenStream {
    let input = match syn::parse2::<DeriveInput>(item.clone()) {
        Ok(input) if !matches!(input.data, Data::Union(_)) => input,
        _ => {
            let error =
                Error::new(proc_macro2::Span::call_site(), "this attribute goes on a struct or an enum");
            let error = error.into_compile_error();
            return quote!(#item #error);
        }
    };
    let above = Derived::above();
    // A group has no stored form of its own, so its derives stay the user's.
    let is_group = attribute == Attribute::Event && Keys::listed(arguments.clone()).has("one_of");
    let generated = generate(attribute, arguments, &input, above).map_or_else(
        |error| {
            let above =
                if is_group { Derived { serialize: true, deserialize: true, schema: true } } else { above };
            let (error, stub) = (error.into_compile_error(), impls::stub(attribute, &input, above));
            quote!(#error #stub)
        },
        hidden,
    );

    let mut kept = input;
    if is_group {
        return quote!(#kept #generated);
    }
    derives::remove_ours(&mut kept.attrs);
    for field in fields_mut(&mut kept) {
        field.attrs.retain(|attribute| !attribute.path().is_ident("normalize"));
    }
    quote! {
        #[derive(::eventstore::__private::Helpers)]
        #kept
        #generated
    }
}

fn generate(
    attribute: Attribute,
    arguments: TokenStream,
    input: &DeriveInput,
    above: Derived,
) -> Result<TokenStream> {
    let parsed = options::parse(attribute, arguments, &input.ident)?;
    refuse_generics(
        &input.generics,
        "a stored type needs one fixed shape, so it cannot be generic or borrow; use concrete, owned types",
    )?;
    if attribute == Attribute::Normalize && above.any() {
        let message = "a serde or schemars derive above `#[normalize]` would write no marker; remove it, or move it below";
        return Err(Error::new(proc_macro2::Span::call_site(), message));
    }
    match parsed {
        Parsed::OneOf if attribute == Attribute::Event => group::expand(input),
        Parsed::OneOf => one_of::expand(input),
        Parsed::Versioned(options) => {
            impls::expand(&options, input, &shadow::build(input, options.of.as_ref())?, above)
        }
    }
}

fn fields_mut(input: &mut DeriveInput) -> Vec<&mut Field> {
    match &mut input.data {
        Data::Struct(data) => data.fields.iter_mut().collect(),
        Data::Enum(data) => data.variants.iter_mut().flat_map(|variant| &mut variant.fields).collect(),
        Data::Union(_) => Vec::new(),
    }
}
