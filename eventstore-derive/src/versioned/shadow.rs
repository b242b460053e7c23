//! The private copy of the user's type that serde and schemars derive their code for.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{Data, DeriveInput, Fields, Result, Visibility, parse_quote};

use super::attributes::{Keys, concerns_storage, spell_out_default};
use super::field::Generated;
use super::fields_mut;
use crate::support::replace_self;

pub(super) struct Shadow {
    /// The type `__Shadow` and its helper functions.
    pub(super) items: TokenStream,
    pub(super) requirements: TokenStream,
    /// Whether it is written as an object of its own fields.
    pub(super) has_keys: bool,
    pub(super) has_default: bool,
    pub(super) denies_unknown_keys: bool,
}

pub(super) fn build(input: &DeriveInput) -> Result<Shadow> {
    let owner = &input.ident;
    let mut shadow: DeriveInput = syn::parse2(replace_self(input.to_token_stream(), owner))?;
    shadow.ident = format_ident!("__Shadow");
    shadow.vis = Visibility::Inherited;
    shadow.attrs.retain(concerns_storage);
    spell_out_default(&mut shadow.attrs);

    let serde = Keys::of(&shadow.attrs, "serde");
    let has_default = serde.has("default");
    let converts = serde.has_any(&["from", "try_from"]) && serde.has("into");
    let mut generated = Generated::default();
    for field in fields_mut(&mut shadow) {
        if converts {
            // Its fields are never stored, so they need not be storable.
            field.attrs.retain(|attribute| attribute.path().is_ident("cfg"));
            field.attrs.push(parse_quote!(#[schemars(skip)]));
        } else {
            generated.rewrite(field, has_default)?;
        }
        field.attrs.retain(concerns_storage);
        field.vis = Visibility::Inherited;
    }
    if let Data::Enum(data) = &mut shadow.data {
        for variant in &mut data.variants {
            variant.attrs.retain(concerns_storage);
            variant.discriminant = None;
            let aliases = Keys::of(&variant.attrs, "serde").texts("alias");
            if !aliases.is_empty() {
                variant.attrs.push(parse_quote!(#[schemars(extend("x-variant-aliases" = [#(#aliases),*]))]));
            }
        }
    }

    let name = owner.to_string();
    let rename = (!serde.has("rename")).then(|| quote!(#[serde(rename = #name)]));
    let serde_path =
        (!serde.has("crate")).then(|| quote!(#[serde(crate = "::eventstore::__private::serde")]));
    let schemars_path = (!Keys::of(&shadow.attrs, "schemars").has("crate"))
        .then(|| quote!(#[schemars(crate = "::eventstore::__private::schemars")]));
    // schemars would ask the copy for its default.
    let no_default = has_default.then(|| quote!(#[schemars(!default)]));
    let is_named_struct =
        matches!(&shadow.data, Data::Struct(data) if matches!(data.fields, Fields::Named(_)));
    let Generated { helpers, requirements, .. } = generated;
    Ok(Shadow {
        items: quote! {
            // schemars names `serde` itself where a field has both a default and `serialize_with`.
            use __es::{lookup::*, serde};
            #helpers
            #[derive(__es::serde::Serialize, __es::serde::Deserialize, __es::schemars::JsonSchema)]
            #[serde(remote = #name)]
            #[allow(dead_code, non_snake_case, non_camel_case_types)]
            #rename #serde_path #schemars_path #no_default
            #shadow
        },
        requirements,
        has_keys: is_named_struct && !serde.has_any(&["transparent", "from", "try_from", "into"]),
        has_default,
        denies_unknown_keys: serde.has("deny_unknown_fields"),
    })
}
