//! `#[normalize(one_of)]`: an enum whose variants are told apart by their markers.

use proc_macro2::TokenStream;
use quote::quote;
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Fields, Result};

use super::derives::Derived;
use super::impls::{Bodies, standard_impls};
use crate::support::{assertion, inside};

pub(super) fn expand(input: &DeriveInput) -> Result<TokenStream> {
    const FORM: &str =
        "`one_of` needs an enum whose variants each hold one `#[normalize]` type, as in `Card(Card)`";
    let Data::Enum(data) = &input.data else { return Err(Error::new(input.ident.span(), FORM)) };
    let (mut variants, mut types, mut conditions, mut checks) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for variant in &data.variants {
        match &variant.fields {
            Fields::Unnamed(fields) if fields.unnamed.len() == 1 => {
                let ty = &fields.unnamed[0].ty;
                let ty = inside(ty, "Box").unwrap_or(ty);
                let own = variant.attrs.iter().filter(|attribute| attribute.path().is_ident("cfg"));
                let (own, is_value) = (quote!(#(#own)*), quote!(__es::facts::<#ty>().stream.is_none()));
                let check = assertion(
                    ty.span(),
                    is_value,
                    "an event has no marker; `one_of` takes `#[normalize]` types",
                );
                checks.push(quote!(#own #check));
                conditions.push(own);
                types.push(ty);
            }
            _ => return Err(Error::new_spanned(variant, FORM)),
        }
        variants.push(&variant.ident);
    }
    let bodies = Bodies {
        write: quote!(match *self { #(#conditions Self::#variants(ref __value) => __es::write_marked::<#types, _>(__value, __serializer),)* }),
        read: quote! {
            __es::read_one_of(__deserializer, &[#(#conditions (
                __es::facts::<#types>().entry,
                |__value| __es::unerase::<#types>(__value).map(|__value| Self::#variants(::core::convert::From::from(__value))),
            )),*])
        },
        schema: quote!(__es::one_of(::std::vec::Vec::from([#(#conditions __generator.subschema_for::<#types>()),*]))),
        inline_schema: quote!(false),
    };
    let impls = standard_impls(&input.ident, &bodies, Derived::default());
    Ok(quote!(#(#checks)* #impls))
}
