//! Keeps the user's own serde and schemars derives from clashing with the generated impls.

use proc_macro2::{Group, TokenStream, TokenTree};
use quote::quote;
use syn::{Attribute, Meta};

use super::attributes::split_at_commas;

const OURS: [&str; 3] = ["Serialize", "Deserialize", "JsonSchema"];

/// Removes the derives below the attribute for which impls are generated.
pub(super) fn remove_ours(attributes: &mut [Attribute]) {
    for attribute in attributes {
        match &mut attribute.meta {
            Meta::List(list) if list.path.is_ident("derive") => {
                list.tokens = without_ours(list.tokens.clone())
            }
            Meta::List(list) if list.path.is_ident("cfg_attr") => {
                list.tokens = in_conditional(list.tokens.clone())
            }
            _ => {}
        }
    }
}

fn without_ours(derives: TokenStream) -> TokenStream {
    let is_ours =
        |path: &Vec<TokenTree>| path.last().is_some_and(|name| OURS.contains(&name.to_string().as_str()));
    let kept = split_at_commas(derives).into_iter().filter(|path| !is_ours(path)).map(TokenStream::from_iter);
    quote!(#(#kept),*)
}

fn in_conditional(tokens: TokenStream) -> TokenStream {
    let items = split_at_commas(tokens).into_iter().map(|item| match item.as_slice() {
        [TokenTree::Ident(name), TokenTree::Group(derives)] if name == "derive" => {
            let derives = Group::new(derives.delimiter(), without_ours(derives.stream()));
            quote!(#name #derives)
        }
        _ => item.into_iter().collect(),
    });
    quote!(#(#items),*)
}

/// The traits that the user derives above the attribute.
#[derive(Clone, Copy, Default)]
pub(super) struct Derived {
    pub(super) serialize: bool,
    pub(super) deserialize: bool,
    pub(super) schema: bool,
}

impl Derived {
    /// The compiler has already expanded and removed those derives, so only the source shows them.
    /// Where it cannot be read, a clash gives the compiler's own message.
    pub(super) fn above() -> Self {
        let site = proc_macro::Span::call_site();
        let Some(source) = site.local_file().and_then(|path| std::fs::read_to_string(path).ok()) else {
            return Self::default();
        };
        let mut lines: Vec<String> = source.lines().take(site.line()).map(str::to_owned).collect();
        if let Some(last) = lines.last_mut() {
            *last = last.chars().take(site.column().saturating_sub(1)).collect();
        }
        let code: Vec<&str> = lines.iter().map(|line| without_comment(line)).collect();
        let names = derived_at_end(&code.join("\n"));
        let [serialize, deserialize, schema] = OURS.map(|name| names.iter().any(|derived| derived == name));
        Self { serialize, deserialize, schema }
    }

    pub(super) fn any(self) -> bool {
        self.serialize || self.deserialize || self.schema
    }
}

fn without_comment(line: &str) -> &str {
    let outside_quotes = |(start, _): &(usize, &str)| line[..*start].matches('"').count().is_multiple_of(2);
    line.match_indices("//").find(outside_quotes).map_or(line, |(start, _)| &line[..start])
}

/// The names in the `#[derive(..)]` attributes that `code` ends with.
fn derived_at_end(mut code: &str) -> Vec<String> {
    let mut names = Vec::new();
    loop {
        code = code.trim_end();
        if let Some(start) = code.strip_suffix("*/").and_then(|code| code.rfind("/*")) {
            code = &code[..start];
            continue;
        }
        let Some(start) = code.rfind("#[").filter(|_| code.ends_with(']')) else { return names };
        let attribute = &code[start + 2..];
        if attribute.matches('[').count() + 1 != attribute.matches(']').count() {
            return names;
        }
        if let Some(derives) = attribute.trim_start().strip_prefix("derive") {
            names.extend(derives.split(|c: char| !c.is_alphanumeric() && c != '_').map(str::to_owned));
        }
        code = &code[..start];
    }
}
