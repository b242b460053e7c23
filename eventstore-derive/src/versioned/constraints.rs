//! Tells the runtime which constraints a type declares, since schemars drops those that it cannot place.

use proc_macro2::{TokenStream, TokenTree};
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::{Attribute, Data, DeriveInput, Error, Fields, Ident, LitStr, Meta, Result, parse_quote};

use super::attributes::{Keys, split_at_commas};
use crate::support::location;

const LIMITS: [&str; 6] = ["length", "range", "regex", "pattern", "contains", "inner"];
/// Keywords that schemars also makes of Rust types, so the schema alone does not show that they were declared.
const AMBIGUOUS: [&str; 17] = [
    "enum",
    "const",
    "uniqueItems",
    "type",
    "required",
    "properties",
    "patternProperties",
    "additionalProperties",
    "unevaluatedProperties",
    "propertyNames",
    "items",
    "prefixItems",
    "minItems",
    "maxItems",
    "allOf",
    "anyOf",
    "oneOf",
];

/// One item of a `#[schemars(..)]`.
struct Item {
    key: Ident,
    tokens: Vec<TokenTree>,
    /// Of the `cfg_attr` around it.
    condition: TokenStream,
}

impl Item {
    fn all(attributes: &[Attribute]) -> Vec<Self> {
        let mut lists = Vec::new();
        for attribute in attributes {
            let Meta::List(list) = &attribute.meta else { continue };
            if list.path.is_ident("schemars") {
                lists.push((quote!(all()), list.tokens.clone()));
            } else if list.path.is_ident("cfg_attr")
                && let Some((condition, rest)) = split_at_commas(list.tokens.clone()).split_first()
            {
                for inner in rest {
                    if let [TokenTree::Ident(name), TokenTree::Group(items)] = &inner[..]
                        && name == "schemars"
                    {
                        lists.push((quote!(#(#condition)*), items.stream()));
                    }
                }
            }
        }
        let items = lists.into_iter().flat_map(|(condition, list)| {
            split_at_commas(list).into_iter().filter_map(move |tokens| match tokens.first()? {
                TokenTree::Ident(key) => {
                    Some(Self { key: key.clone(), tokens, condition: condition.clone() })
                }
                _ => None,
            })
        });
        items.collect()
    }

    fn is_limit(&self) -> bool {
        LIMITS.iter().any(|limit| self.key == limit)
    }

    /// Whether it is a `schema_with` that the attribute has added itself.
    fn names_a_helper(&self) -> bool {
        self.tokens.last().is_some_and(|function| function.to_string().starts_with("\"__schema_"))
    }

    fn extends_ambiguously(&self) -> bool {
        let Some(TokenTree::Group(entries)) = self.tokens.get(1).filter(|_| self.key == "extend") else {
            return false;
        };
        let keyword = |entry: &Vec<TokenTree>| syn::parse2::<LitStr>(entry[0].clone().into()).ok();
        let entries = split_at_commas(entries.stream());
        entries.iter().filter_map(keyword).any(|keyword| AMBIGUOUS.contains(&keyword.value().as_str()))
    }

    /// An attribute that has schemars call `function` on the schema that this item is about.
    fn transform(&self, function: &TokenStream) -> Attribute {
        let condition = &self.condition;
        parse_quote!(#[cfg_attr(#condition, schemars(transform = #function))])
    }
}

/// Refuses a constraint on a field that has no schema of its own to hold it.
pub(super) fn refuse_unenforceable(input: &DeriveInput) -> Result<()> {
    let is_replaced = |attributes: &[Attribute]| {
        let (serde, schemars) = (Keys::of(attributes, "serde"), Keys::of(attributes, "schemars"));
        serde.has_any(&["into", "with"])
            || (serde.has("serialize_with") && serde.has("deserialize_with"))
            || schemars.has_any(&["with", "schema_with"])
    };
    let groups = match &input.data {
        Data::Struct(data) => vec![(&data.fields, &input.attrs)],
        Data::Enum(data) => data.variants.iter().map(|variant| (&variant.fields, &variant.attrs)).collect(),
        Data::Union(_) => Vec::new(),
    };
    for (fields, attributes) in groups {
        for field in fields {
            let message = if is_replaced(&input.attrs) || is_replaced(attributes) {
                "this cannot be enforced, since another type or a function decides what is stored; declare it there, or remove it"
            } else if Keys::of(&field.attrs, "serde").has("flatten") {
                "this cannot be enforced on a flattened field; declare it inside the field's type, or remove it"
            } else {
                continue;
            };
            if let Some(limit) = Item::all(&field.attrs).into_iter().find(Item::is_limit) {
                return Err(Error::new(limit.key.span(), message));
            }
        }
    }
    Ok(())
}

/// Adds attributes to the private copy, and gives the functions that they name.
pub(super) fn announce(shadow: &mut DeriveInput, owner: &Ident) -> TokenStream {
    let mut helpers = Vec::new();
    announce_keywords(&mut shadow.attrs);
    match &mut shadow.data {
        Data::Struct(data) => announce_fields(&mut data.fields, &owner.to_string(), &[], &mut helpers),
        Data::Enum(data) => {
            for variant in &mut data.variants {
                announce_keywords(&mut variant.attrs);
                let name = format!("{owner}::{}", variant.ident);
                announce_fields(&mut variant.fields, &name, &variant.attrs, &mut helpers);
            }
        }
        Data::Union(_) => {}
    }
    quote!(#(#helpers)*)
}

fn announce_keywords(attributes: &mut Vec<Attribute>) {
    for item in Item::all(attributes) {
        let function = match item.key.to_string().as_str() {
            "extend" if item.extends_ambiguously() => quote!(__es::enforce),
            "transform" => quote!(__es::enforce_choices),
            "required" => quote!(__es::forbid_null),
            _ => continue,
        };
        attributes.push(item.transform(&function));
    }
}

fn announce_fields(fields: &mut Fields, owner: &str, outer: &[Attribute], helpers: &mut Vec<TokenStream>) {
    for (index, field) in fields.iter_mut().enumerate() {
        announce_keywords(&mut field.attrs);
        let name = field.ident.as_ref().map_or(index.to_string(), |name| name.unraw().to_string());
        let name = format!("{owner}::{name}");
        for item in Item::all(&field.attrs) {
            if item.key == "schema_with" && !item.names_a_helper() {
                field.attrs.push(item.transform(&quote!(__es::enforce_choices)));
            } else if item.is_limit() {
                let Item { key, tokens, condition } = &item;
                let (function, place) = (format_ident!("__declare_{}", helpers.len()), location(key.span()));
                let conditions = outer.iter().chain(&field.attrs).filter(|one| one.path().is_ident("cfg"));
                // schemars reads the item once more, on a type that takes every kind of limit.
                helpers.push(quote! {
                    #(#conditions)*
                    #[cfg(#condition)]
                    #[allow(dead_code)]
                    fn #function(__schema: &mut __es::schemars::Schema) {
                        #[derive(__es::schemars::JsonSchema)]
                        #[schemars(crate = "::eventstore::__private::schemars")]
                        struct __Limit(#[schemars(#(#tokens)*)] __es::Unlimited);
                        __es::declare::<__Limit>(__schema, #name, #place);
                    }
                });
                field.attrs.push(item.transform(&quote!(#function)));
            }
        }
    }
}
