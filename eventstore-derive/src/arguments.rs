//! The `key = value` lists inside the attributes.

use proc_macro2::{Span, TokenStream};
use syn::meta::ParseNestedMeta;
use syn::parse::{Parse, Parser};
use syn::punctuated::Punctuated;
use syn::{Error, Lit, LitStr, Result, Token};

use crate::support::written;

/// Calls `take` with each key, after refusing unknown and repeated ones.
pub(crate) fn parse(
    tokens: TokenStream,
    keys: &[&str],
    mut take: impl FnMut(&str, &ParseNestedMeta<'_>) -> Result<()>,
) -> Result<()> {
    let mut seen: Vec<String> = Vec::new();
    let parser = syn::meta::parser(|meta| {
        let key = written(&meta.path);
        if !keys.contains(&key.as_str()) {
            return Err(meta.error(format!("unknown key `{key}`; expected one of `{}`", keys.join("`, `"))));
        }
        if seen.contains(&key) {
            return Err(meta.error(format!("`{key}` is given twice; keep one")));
        }
        take(&key, &meta)?;
        seen.push(key);
        Ok(())
    });
    parser.parse2(tokens)
}

pub(crate) fn missing(key: &str, example: &str) -> Error {
    Error::new(Span::call_site(), format!("`{key}` is missing; write `{example}`"))
}

pub(crate) fn value<T: Parse>(meta: &ParseNestedMeta<'_>) -> Result<T> {
    meta.value()?.parse()
}

/// A type or a path, which serde users tend to put in quotes.
pub(crate) fn unquoted<T: Parse>(meta: &ParseNestedMeta<'_>) -> Result<T> {
    let input = meta.value()?;
    if input.peek(LitStr) { input.parse::<LitStr>()?.parse() } else { input.parse() }
}

pub(crate) fn list<T>(
    meta: &ParseNestedMeta<'_>,
    item: fn(syn::parse::ParseStream<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    let input = meta.value()?;
    if !input.peek(syn::token::Bracket) {
        return Err(input.error("expected a list; write `[..]`"));
    }
    let content;
    syn::bracketed!(content in input);
    Ok(Punctuated::<T, Token![,]>::parse_terminated_with(&content, item)?.into_iter().collect())
}

#[derive(Clone, Copy)]
pub(crate) struct Number {
    pub(crate) value: u32,
    pub(crate) span: Span,
}

/// Versions are stored in a signed 32-bit column.
pub(crate) const MAX_VERSION: u32 = i32::MAX as u32;

pub(crate) fn number(meta: &ParseNestedMeta<'_>, max: u32) -> Result<Number> {
    let literal: Lit = value(meta)?;
    let parsed = match &literal {
        Lit::Int(integer) => integer.base10_parse::<u32>().ok(),
        _ => None,
    };
    let key = written(&meta.path);
    let message = match parsed {
        Some(value) if (1..=max).contains(&value) => return Ok(Number { value, span: literal.span() }),
        Some(0) => format!("`{key}` starts at 1"),
        _ => format!("`{key}` must be a whole number from 1 to {max}, without quotes"),
    };
    Err(Error::new(literal.span(), message))
}

/// The characters that a name may hold beside ASCII letters and digits.
pub(crate) mod punctuation {
    /// No dot: the stream type is the part of an event's name before the first one.
    pub(crate) const STREAM: &str = "_-";
    pub(crate) const DOTTED: &str = "_-.";
    /// Other systems name values after their classes.
    pub(crate) const VALUE: &str = "_-./:\\";
}

/// Names end up in routing keys and file names, so they are plain.
pub(crate) fn check_name(name: LitStr, punctuation: &str) -> Result<LitStr> {
    let text = name.value();
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
        && text.split('.').all(|part| !part.is_empty())
        && text.len() <= 100;
    if is_plain {
        return Ok(name);
    }
    let allowed: Vec<String> = punctuation.chars().map(|c| format!("`{c}`")).collect();
    let message = format!(
        "{text:?} is not a valid name; use up to 100 ASCII letters, digits and {}, starting with a letter or digit",
        allowed.join(" ")
    );
    Err(Error::new(name.span(), message))
}

pub(crate) fn name(meta: &ParseNestedMeta<'_>, punctuation: &str) -> Result<LitStr> {
    check_name(value(meta)?, punctuation)
}
