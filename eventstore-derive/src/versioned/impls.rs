//! The impls and the registry entry of an event or a value.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{DeriveInput, Error, Ident, Result};

use super::Attribute;
use super::derives::Derived;
use super::field::describe;
use super::options::{Computed, Options};
use super::shadow::Shadow;
use crate::support::{hidden, location};

/// The bodies of the three trait impls that make a type usable inside others.
pub(super) struct Bodies {
    pub(super) write: TokenStream,
    pub(super) read: TokenStream,
    pub(super) schema: TokenStream,
    pub(super) inline_schema: TokenStream,
}

pub(super) fn expand(
    options: &Options,
    input: &DeriveInput,
    shadow: &Shadow,
    above: Derived,
) -> Result<TokenStream> {
    let Options { stream, name, version, aliases, unmarked, of, computed, is_retired, wire_type } = options;
    let Shadow { items, hash, requirements, has_keys, has_default, denies_unknown_keys } = shadow;
    if let Some(Computed { key, .. }) = computed.first().filter(|_| !has_keys || *denies_unknown_keys) {
        return Err(Error::new(
            key.span(),
            "computed keys need a struct with named fields that ignores unknown keys",
        ));
    }
    let owner = &input.ident;
    let computed_schemas = computed.iter().map(|Computed { key, function }| {
        let schema = describe(quote!(__es::returned_by(#function)));
        quote!(__es::add_computed(&mut __schema, #key, #schema, __generator);)
    });
    let versioned = versioned_impl(
        owner,
        &Identity {
            stream: stream.as_deref(),
            name,
            version: *version,
            aliases,
            wrapped: stream.is_none() && !has_keys,
            is_retired: *is_retired,
        },
        &quote!(&__ENTRY),
        &Bodies {
            write: write_body(owner, computed),
            read: quote!(#requirements __Shadow::deserialize(__deserializer)),
            schema: quote! {
                let mut __schema = (&&&__es::Pick::<__Shadow>::NEW).describe_body(__generator);
                #(#computed_schemas)*
                if #has_default && __generator.contract().is_deserialize() {
                    __schema = __es::without_required(__schema);
                }
                __schema
            },
            inline_schema: quote!(false),
        },
    );

    let this = quote!(<Self as ::eventstore::Versioned>);
    let bodies = match stream {
        Some(_) => Bodies {
            write: quote!(#this::write_body(self, __serializer)),
            read: quote!(#this::read_body(__deserializer)),
            schema: quote!(#this::body_schema(__generator)),
            inline_schema: quote!(false),
        },
        None => Bodies {
            write: quote!(__es::write_marked(self, __serializer)),
            read: quote!(__es::read_marked(__deserializer)),
            schema: quote!(__es::marked_schema(&__ENTRY, __generator)),
            inline_schema: quote!(__es::is_shallow()),
        },
    };
    let standard = standard_impls(owner, &bodies, above);
    let registered_form = of.iter().map(|of| {
        quote! {
            #[automatically_derived]
            impl __es::HasForm<#owner> for #of {}
            const _: () = __es::is_form_of::<#owner, #of>();
        }
    });
    let (rust_name, location) = (owner.to_string(), location(owner.span()));
    let wire_type = option(wire_type.as_ref());
    let unmarked = option(unmarked.as_ref());
    Ok(quote! {
        #items
        // Never called: it stands in when serde has refused an attribute, so that only serde's message is shown.
        impl __es::Underived<#owner> for __Shadow {}
        use __es::Underived as _;
        static __ENTRY: __es::TypeEntry = __es::TypeEntry::new::<#owner>(#rust_name, #location, #unmarked, #hash, #wire_type);
        __es::inventory::submit! { __es::TypeRegistration(<#owner as ::eventstore::Versioned>::entry) }
        #versioned
        #standard
        #(#registered_form)*
    })
}

fn option(value: Option<&impl quote::ToTokens>) -> TokenStream {
    value.map_or(quote!(::core::option::Option::None), |value| quote!(::core::option::Option::Some(#value)))
}

fn write_body(owner: &Ident, computed: &[Computed]) -> TokenStream {
    if computed.is_empty() {
        return quote!(__Shadow::serialize(self, __serializer));
    }
    let keys = computed.iter().map(|computed| &computed.key);
    let functions = computed.iter().map(|computed| &computed.function);
    let names: Vec<Ident> = (0..computed.len()).map(|index| format_ident!("K{index}")).collect();
    quote! {
        #[derive(__es::serde::Serialize)]
        #[serde(crate = "::eventstore::__private::serde")]
        #[allow(non_snake_case)]
        struct __WithComputed<'a, #(#names),*> {
            #[serde(flatten, serialize_with = "__Shadow::serialize")]
            fields: &'a #owner,
            #(#[serde(rename = #keys)] #names: #names,)*
        }
        __es::serde::Serialize::serialize(&__WithComputed { fields: self, #(#names: #functions(self)),* }, __serializer)
    }
}

struct Identity<'a> {
    stream: Option<&'a str>,
    name: &'a str,
    version: u32,
    aliases: &'a [String],
    wrapped: bool,
    is_retired: bool,
}

fn versioned_impl(
    owner: &Ident,
    identity: &Identity<'_>,
    entry: &TokenStream,
    bodies: &Bodies,
) -> TokenStream {
    let Identity { stream, name, version, aliases, wrapped, is_retired } = identity;
    let Bodies { write, read, schema, .. } = bodies;
    let stream_type = option(stream.as_ref());
    // A retired event can be neither appended nor handled.
    let event = stream.iter().filter(|_| !is_retired);
    quote! {
        #[automatically_derived]
        impl ::eventstore::Versioned for #owner {
            const NAME: &'static str = #name;
            const VERSION: u32 = #version;
            const ALIASES: &'static [&'static str] = &[#(#aliases),*];
            const STREAM_TYPE: ::core::option::Option<&'static str> = #stream_type;
            const WRAPPED: bool = #wrapped;
            const IS_RETIRED: bool = #is_retired;

            fn entry() -> &'static __es::TypeEntry {
                #entry
            }

            fn write_body<__S: __es::serde::Serializer>(&self, __serializer: __S) -> ::core::result::Result<__S::Ok, __S::Error> {
                #write
            }

            #[inline]
            fn read_body<'de, __D: __es::serde::Deserializer<'de>>(__deserializer: __D) -> ::core::result::Result<Self, __D::Error> {
                #read
            }

            fn body_schema(__generator: &mut __es::schemars::SchemaGenerator) -> __es::schemars::Schema {
                #schema
            }
        }
        #(
            #[automatically_derived]
            impl ::eventstore::Event for #owner {
                const STREAM: &'static str = #event;
            }
        )*
    }
}

pub(super) fn standard_impls(owner: &Ident, bodies: &Bodies, above: Derived) -> TokenStream {
    let Bodies { write, read, schema, inline_schema } = bodies;
    let name = owner.to_string();
    let serialize = quote! {
        #[automatically_derived]
        impl __es::serde::Serialize for #owner {
            fn serialize<__S: __es::serde::Serializer>(&self, __serializer: __S) -> ::core::result::Result<__S::Ok, __S::Error> {
                #write
            }
        }
    };
    let deserialize = quote! {
        #[automatically_derived]
        impl<'de> __es::serde::Deserialize<'de> for #owner {
            fn deserialize<__D: __es::serde::Deserializer<'de>>(__deserializer: __D) -> ::core::result::Result<Self, __D::Error> {
                #read
            }
        }
    };
    let json_schema = quote! {
        #[automatically_derived]
        impl __es::schemars::JsonSchema for #owner {
            fn inline_schema() -> bool {
                #inline_schema
            }

            fn schema_name() -> ::std::borrow::Cow<'static, str> {
                ::std::borrow::Cow::Borrowed(#name)
            }

            fn schema_id() -> ::std::borrow::Cow<'static, str> {
                ::std::borrow::Cow::Borrowed(::core::any::type_name::<Self>())
            }

            fn json_schema(__generator: &mut __es::schemars::SchemaGenerator) -> __es::schemars::Schema {
                #schema
            }
        }
    };
    let impls = [(above.serialize, serialize), (above.deserialize, deserialize), (above.schema, json_schema)];
    impls.into_iter().filter(|(derived, _)| !derived).map(|(_, tokens)| tokens).collect()
}

/// Impls that stand beside a compile error, so that the code which uses the type adds none of its own.
pub(super) fn stub(attribute: Attribute, input: &DeriveInput, above: Derived) -> TokenStream {
    if !input.generics.params.is_empty() {
        return TokenStream::new();
    }
    let never = quote!(::core::unreachable!());
    let bodies = Bodies {
        write: never.clone(),
        read: never.clone(),
        schema: never.clone(),
        inline_schema: never.clone(),
    };
    let stream = (attribute == Attribute::Event).then_some("");
    // Version 0 is no real version: it tells the checks of other attributes to stay quiet.
    let identity = Identity { stream, name: "", version: 0, aliases: &[], wrapped: false, is_retired: false };
    let versioned = versioned_impl(&input.ident, &identity, &never, &bodies);
    let standard = standard_impls(&input.ident, &bodies, above);
    hidden(quote!(#versioned #standard))
}
