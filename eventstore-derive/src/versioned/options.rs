//! The arguments of `#[event]` and `#[normalize]`.

use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::{Error, Ident, LitStr, Path, Result, Token, Type};

use super::Attribute;
use super::field::is_builtin;
use crate::arguments::{self, MAX_VERSION, punctuation};
use crate::support::replace_self;

pub(super) enum Parsed {
    Versioned(Box<Options>),
    OneOf,
}

pub(super) struct Options {
    /// Present for an event.
    pub(super) stream: Option<String>,
    /// The stored name, with the stream type for an event.
    pub(super) name: String,
    pub(super) version: u32,
    pub(super) aliases: Vec<String>,
    pub(super) unmarked: Option<u32>,
    /// The type that this one is the registered form of.
    pub(super) of: Option<Type>,
    pub(super) computed: Vec<Computed>,
    pub(super) is_retired: bool,
    pub(super) wire_type: Option<String>,
}

pub(super) struct Computed {
    pub(super) key: LitStr,
    pub(super) function: Path,
}

impl Parse for Computed {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let key = if input.peek(LitStr) {
            input.parse()?
        } else {
            let name = Ident::parse_any(input)?;
            LitStr::new(&name.unraw().to_string(), name.span())
        };
        input.parse::<Token![=]>()?;
        Ok(Self { key, function: input.parse()? })
    }
}

pub(super) fn parse(attribute: Attribute, tokens: TokenStream, owner: &Ident) -> Result<Parsed> {
    let (keys, allowed, example): (&[&str], _, _) = match attribute {
        Attribute::Event => (
            &["stream", "name", "version", "aliases", "computed", "one_of", "retired", "wire_type"],
            punctuation::DOTTED,
            "#[event(stream = \"order\", name = \"completed\")]",
        ),
        Attribute::Normalize => (
            &["name", "version", "aliases", "unmarked", "of", "computed", "one_of"],
            punctuation::VALUE,
            "#[normalize(name = \"user\")]",
        ),
    };
    let (mut stream, mut name, mut version, mut unmarked, mut of, mut one_of) =
        (None, None, None, None, None, None);
    let (mut aliases, mut computed, mut count) = (Vec::<LitStr>::new(), Vec::new(), 0);
    let (mut is_retired, mut wire_type) = (false, None);
    arguments::parse(replace_self(tokens, owner), keys, |key, meta| {
        count += 1;
        match key {
            "stream" => stream = Some(arguments::name(meta, punctuation::STREAM)?.value()),
            "name" => name = Some(arguments::name(meta, allowed)?.value()),
            "version" => version = Some(arguments::number(meta, MAX_VERSION)?.value),
            "unmarked" => unmarked = Some(arguments::number(meta, MAX_VERSION)?),
            "aliases" => aliases = arguments::list(meta, Parse::parse)?,
            "of" => of = Some(arguments::unquoted(meta)?),
            "wire_type" => wire_type = Some(check_wire_type(&arguments::value(meta)?)?),
            "retired" => is_retired = true,
            "one_of" => one_of = Some(meta.path.to_token_stream()),
            _ => {
                let content;
                syn::parenthesized!(content in meta.input);
                computed.extend(content.parse_terminated(Computed::parse, Token![,])?);
            }
        }
        Ok(())
    })?;
    if let Some(one_of) = one_of {
        let alone = "`one_of` stands alone, because each variant carries its own name and version";
        return if count == 1 { Ok(Parsed::OneOf) } else { Err(Error::new_spanned(one_of, alone)) };
    }
    if attribute == Attribute::Event && stream.is_none() {
        return Err(arguments::missing("stream", example));
    }
    if let Some(of) = of.as_ref().filter(|of| is_builtin(of)) {
        let message = "a form for so common a type cannot be registered; remove `of`, and name it on fields with `with`";
        return Err(Error::new_spanned(of, message));
    }
    let version = version.unwrap_or(1);
    if let Some(unmarked) = unmarked.filter(|unmarked| unmarked.value > version) {
        return Err(Error::new(
            unmarked.span,
            format!("`unmarked` cannot be higher than this version, {version}"),
        ));
    }

    let qualified = |name: String| stream.as_ref().map_or(name.clone(), |stream| format!("{stream}.{name}"));
    let name = qualified(name.ok_or_else(|| arguments::missing("name", example))?);
    let mut full_aliases = Vec::new();
    for alias in aliases {
        let text = arguments::check_name(alias.clone(), allowed)?.value();
        let full = if text.contains('.') { text } else { qualified(text) };
        if full == name {
            return Err(Error::new(alias.span(), "an alias is an earlier name; this is the present one"));
        }
        full_aliases.push(full);
    }
    let unmarked = unmarked.map(|number| number.value);
    Ok(Parsed::Versioned(Box::new(Options {
        stream,
        name,
        version,
        aliases: full_aliases,
        unmarked,
        of,
        computed,
        is_retired,
        wire_type,
    })))
}

fn check_wire_type(literal: &LitStr) -> Result<String> {
    let text = literal.value();
    let is_reserved = ["_eventstore.", "_subject."].iter().any(|prefix| text.starts_with(prefix));
    if is_reserved || !(1..=255).contains(&text.len()) || text.contains(char::is_control) {
        let message = "a wire type has 1 to 255 bytes without control characters, and starts with neither `_eventstore.` nor `_subject.`";
        return Err(Error::new(literal.span(), message));
    }
    Ok(text)
}
