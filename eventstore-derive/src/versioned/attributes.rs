//! Looks into the user's `#[serde(..)]` and `#[schemars(..)]`, which those crates validate.

use proc_macro2::{TokenStream, TokenTree};
use quote::quote;
use syn::{Attribute, LitStr, Meta};

/// The comma-separated items of every attribute with one name.
pub(super) struct Keys(Vec<Vec<TokenTree>>);

impl Keys {
    pub(super) fn of(attributes: &[Attribute], name: &str) -> Self {
        let in_list = |item: &[TokenTree]| match item {
            [TokenTree::Ident(found), TokenTree::Group(list)] if found == name => Some(list.stream()),
            _ => None,
        };
        let lists = attributes.iter().flat_map(|attribute| match &attribute.meta {
            Meta::List(list) if list.path.is_ident(name) => vec![list.tokens.clone()],
            Meta::List(list) if list.path.is_ident("cfg_attr") => {
                split_at_commas(list.tokens.clone()).iter().skip(1).filter_map(|item| in_list(item)).collect()
            }
            _ => Vec::new(),
        });
        Self(lists.flat_map(split_at_commas).collect())
    }

    pub(super) fn listed(arguments: TokenStream) -> Self {
        Self(split_at_commas(arguments))
    }

    fn items(&self, key: &str) -> impl Iterator<Item = &Vec<TokenTree>> {
        self.0.iter().filter(move |item| matches!(item.first(), Some(TokenTree::Ident(name)) if name == key))
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.items(key).next().is_some()
    }

    pub(super) fn has_any(&self, keys: &[&str]) -> bool {
        keys.iter().any(|key| self.has(key))
    }

    /// The text of each `key = "text"`.
    pub(super) fn texts(&self, key: &str) -> Vec<LitStr> {
        self.items(key)
            .filter_map(|item| syn::parse2(item.get(2..)?.iter().cloned().collect()).ok())
            .collect()
    }
}

pub(super) fn split_at_commas(tokens: TokenStream) -> Vec<Vec<TokenTree>> {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    let is_comma = |token: &TokenTree| matches!(token, TokenTree::Punct(punct) if punct.as_char() == ',');
    tokens.split(is_comma).filter(|item| !item.is_empty()).map(<[TokenTree]>::to_vec).collect()
}

/// Keeps the attributes that have a bearing on the stored form or its schema.
pub(super) fn keep_storage(attributes: &mut Vec<Attribute>) {
    const NAMES: [&str; 7] = ["serde", "schemars", "doc", "cfg", "validate", "garde", "deprecated"];
    attributes.retain_mut(|attribute| match &mut attribute.meta {
        Meta::List(list) if list.path.is_ident("cfg_attr") => {
            let is_known = |item: &[TokenTree]| {
                item.first().is_some_and(|name| NAMES.contains(&name.to_string().as_str()))
            };
            let items = split_at_commas(list.tokens.clone()).into_iter().enumerate();
            let kept: Vec<TokenStream> = items
                .filter(|(index, item)| *index == 0 || is_known(item))
                .map(|(_, item)| item.into_iter().collect())
                .collect();
            list.tokens = quote!(#(#kept),*);
            kept.len() > 1
        }
        meta => NAMES.iter().any(|name| meta.path().is_ident(name)),
    });
}

/// These rewrite serde attributes, and would do so only after the private copy has been made.
pub(super) fn refuse_late_rewriters(attributes: &[Attribute]) -> syn::Result<()> {
    const REWRITERS: [&str; 3] = ["serde_as", "skip_serializing_none", "serde_inline_default"];
    let is_rewriter = |attribute: &&Attribute| {
        attribute.path().segments.last().is_some_and(|last| REWRITERS.iter().any(|name| last.ident == name))
    };
    attributes.iter().find(is_rewriter).map_or(Ok(()), |late| {
        Err(syn::Error::new_spanned(
            late,
            "move this attribute above `#[event]` or `#[normalize]`, or it has no effect",
        ))
    })
}

/// Replaces the items of `#[serde(..)]` for which `rewrite` gives something.
fn rewrite_serde(attributes: &mut [Attribute], rewrite: impl Fn(&[TokenTree]) -> Option<TokenStream>) {
    for attribute in attributes {
        let Meta::List(list) = &mut attribute.meta else { continue };
        if list.path.is_ident("serde") {
            let items = split_at_commas(list.tokens.clone()).into_iter();
            let items = items.map(|item| rewrite(&item).unwrap_or_else(|| TokenStream::from_iter(item)));
            list.tokens = quote!(#(#items),*);
        }
    }
}

/// Writes `with = "m"` as the two functions that it stands for, because schemars would take it for a type.
pub(super) fn spell_out_with(attributes: &mut [Attribute]) {
    rewrite_serde(attributes, |item| {
        let module = Keys(vec![item.to_vec()]).texts("with").pop()?;
        let [write, read] = ["serialize", "deserialize"]
            .map(|name| LitStr::new(&format!("{}::{name}", module.value()), module.span()));
        Some(quote!(serialize_with = #write, deserialize_with = #read))
    });
}

/// Names the function behind a container's bare `default`, for which serde would want the copy to have one.
pub(super) fn spell_out_default(attributes: &mut [Attribute]) {
    rewrite_serde(attributes, |item| {
        matches!(item, [TokenTree::Ident(key)] if key == "default")
            .then(|| quote!(default = "::core::default::Default::default"))
    });
}
