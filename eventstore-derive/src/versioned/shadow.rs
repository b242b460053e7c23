//! The private copy of the user's type that serde and schemars derive their code for.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{Data, DeriveInput, Fields, Result, Type, Visibility, parse_quote};

use super::attributes::{Keys, keep_storage, refuse_late_rewriters, spell_out_default, spell_out_with};
use super::constraints;
use super::field::{Container, Generated};
use crate::support::{replace_self, text_hash, written};

pub(super) struct Shadow {
    /// The type `__Shadow` and its helper functions.
    pub(super) items: TokenStream,
    /// Of the declaration. Snapshots go by it, so it stays as format 2 computed it.
    pub(super) hash: u64,
    pub(super) requirements: TokenStream,
    /// Whether it is written as an object of its own fields.
    pub(super) has_keys: bool,
    pub(super) has_default: bool,
    pub(super) denies_unknown_keys: bool,
}

/// `of` is the type that this one is the registered form of.
pub(super) fn build(input: &DeriveInput, of: Option<&Type>) -> Result<Shadow> {
    refuse_late_rewriters(&input.attrs)?;
    constraints::refuse_unenforceable(input)?;
    let owner = &input.ident;
    let mut shadow: DeriveInput = syn::parse2(replace_self(input.to_token_stream(), owner))?;
    shadow.ident = format_ident!("__Shadow");
    shadow.vis = Visibility::Inherited;
    keep_storage(&mut shadow.attrs);
    spell_out_default(&mut shadow.attrs);

    let serde = Keys::of(&shadow.attrs, "serde");
    let has_default = serde.has("default");
    let converts = serde.has_any(&["from", "try_from"]) && serde.has("into");
    let container = Container {
        has_default,
        is_transparent: serde.has("transparent"),
        form_of: of.map(|of| written(of)),
    };
    let mut generated = Generated::default();
    let mut prepare = |fields: &mut Fields, is_stored: bool| {
        fields.iter_mut().try_for_each(|field| {
            if is_stored {
                generated.rewrite(field, &container)?;
            } else {
                // serde never looks at it, so it need not be storable.
                field.attrs.retain(|attribute| attribute.path().is_ident("cfg"));
                field.attrs.push(parse_quote!(#[schemars(with = "::eventstore::Value")]));
            }
            keep_storage(&mut field.attrs);
            field.vis = Visibility::Inherited;
            Ok::<(), syn::Error>(())
        })
    };
    match &mut shadow.data {
        Data::Struct(data) => prepare(&mut data.fields, !converts)?,
        Data::Enum(data) => {
            for variant in &mut data.variants {
                keep_storage(&mut variant.attrs);
                spell_out_with(&mut variant.attrs);
                variant.discriminant = None;
                let own = Keys::of(&variant.attrs, "serde");
                let has_own_code = own.has("serialize_with") && own.has("deserialize_with");
                prepare(&mut variant.fields, !(converts || has_own_code || own.has("skip")))?;
                let aliases = own.texts("alias");
                if !aliases.is_empty() {
                    variant
                        .attrs
                        .push(parse_quote!(#[schemars(extend("x-variant-aliases" = [#(#aliases),*]))]));
                }
            }
        }
        Data::Union(_) => {}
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
    let items = |shadow: &DeriveInput| {
        quote! {
            // schemars names `serde` itself where a field has both a default and `serialize_with`.
            use __es::{lookup::*, serde};
            #helpers
            #[derive(__es::serde::Serialize, __es::serde::Deserialize, __es::schemars::JsonSchema)]
            #[serde(remote = #name)]
            #[allow(dead_code, non_snake_case, non_camel_case_types)]
            #rename #serde_path #schemars_path #no_default
            #shadow
        }
    };
    let hash = text_hash(&items(&shadow));
    let announcers = constraints::announce(&mut shadow, owner);
    let items = items(&shadow);
    Ok(Shadow {
        items: quote!(#items #announcers),
        hash,
        requirements,
        has_keys: is_named_struct && !serde.has_any(&["transparent", "from", "try_from", "into"]),
        has_default,
        denies_unknown_keys: serde.has("deny_unknown_fields"),
    })
}
