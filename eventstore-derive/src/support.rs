//! Pieces that every expansion uses.

use proc_macro2::{Group, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::{GenericArgument, Generics, Ident, LitStr, PathArguments, Type};

/// Emits the user's item as it is, then what `expand` adds or its error.
/// Keeping the item means that one mistake gives one message.
pub(crate) fn beside(
    item: TokenStream,
    expand: impl FnOnce(TokenStream) -> syn::Result<TokenStream>,
) -> TokenStream {
    let added = expand(item.clone()).map_or_else(syn::Error::into_compile_error, hidden);
    quote!(#item #added)
}

/// Puts generated items where their names and their style bother no one.
pub(crate) fn hidden(items: TokenStream) -> TokenStream {
    quote! {
        #[allow(clippy::all, clippy::pedantic, clippy::nursery, clippy::restriction)]
        #[allow(deprecated, unused_imports, unused_qualifications, unused_variables)]
        const _: () = {
            use ::eventstore::__private as __es;
            #items
        };
    }
}

pub(crate) fn location(span: Span) -> TokenStream {
    // `line!()` would give the attribute's line for every method of a block.
    let line = span.unwrap().line() as u32;
    let file = quote_spanned!(span=> ::core::file!());
    quote!(__es::Location { file: #file, line: #line })
}

/// A check made at compile time, reported on `span`.
pub(crate) fn assertion(span: Span, condition: TokenStream, message: &str) -> TokenStream {
    let message = message.replace('{', "{{").replace('}', "}}");
    let fail = quote_spanned!(span=> ::core::panic!(#message));
    quote!(const _: () = if !(#condition) { #fail };)
}

/// Gives every token the position of `span`, so that errors about them point there.
pub(crate) fn located_at(span: Span, tokens: TokenStream) -> TokenStream {
    let relocate = |mut token: TokenTree| {
        if let TokenTree::Group(group) = &token {
            token = Group::new(group.delimiter(), located_at(span, group.stream())).into();
        }
        token.set_span(token.span().located_at(span));
        token
    };
    tokens.into_iter().map(relocate).collect()
}

pub(crate) fn refuse_generics(generics: &Generics, why: &str) -> syn::Result<()> {
    if generics.params.is_empty() { Ok(()) } else { Err(syn::Error::new_spanned(generics, why)) }
}

/// Replaces `Self`, also at the start of serde's quoted paths, for use outside the type's own scope.
pub(crate) fn replace_self(tokens: TokenStream, name: &dyn ToTokens) -> TokenStream {
    let replace = |token: TokenTree| match &token {
        TokenTree::Ident(ident) if ident == "Self" => name.to_token_stream(),
        TokenTree::Group(group) => {
            let mut replaced = Group::new(group.delimiter(), replace_self(group.stream(), name));
            replaced.set_span(group.span());
            replaced.into_token_stream()
        }
        TokenTree::Literal(literal) => {
            let text = literal.to_string();
            match text.strip_prefix("\"Self::").and_then(|rest| rest.strip_suffix('"')) {
                Some(rest) => LitStr::new(&format!("{}::{rest}", name.to_token_stream()), literal.span())
                    .into_token_stream(),
                None => token.into(),
            }
        }
        _ => token.into(),
    };
    tokens.into_iter().map(replace).collect()
}

/// The last name of a path type and its type arguments: `Vec` and `[u8]` for `std::vec::Vec<u8>`.
pub(crate) fn split_type(ty: &Type) -> Option<(&Ident, Vec<&Type>)> {
    let segment = match ty {
        Type::Group(group) => return split_type(&group.elem),
        Type::Paren(paren) => return split_type(&paren.elem),
        Type::Path(path) => path.path.segments.last()?,
        _ => return None,
    };
    let PathArguments::AngleBracketed(bracketed) = &segment.arguments else {
        return Some((&segment.ident, Vec::new()));
    };
    let arguments = bracketed.args.iter().filter_map(|argument| match argument {
        GenericArgument::Type(ty) => Some(ty),
        _ => None,
    });
    Some((&segment.ident, arguments.collect()))
}

/// The `T` of a type written as `wrapper<T, ..>`.
pub(crate) fn inside<'a>(ty: &'a Type, wrapper: &str) -> Option<&'a Type> {
    split_type(ty).filter(|(name, _)| *name == wrapper)?.1.first().copied()
}

pub(crate) fn written(tokens: &dyn ToTokens) -> String {
    tokens.to_token_stream().to_string().replace(' ', "")
}

/// FNV-1a of the source text, without its comments and its layout.
pub(crate) fn text_hash(tokens: &TokenStream) -> u64 {
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    let mut text = String::new();
    spell(tokens.clone(), &mut text);
    text.bytes().fold(0xcbf2_9ce4_8422_2325, step)
}

/// The compiler's own printing differs between its versions.
fn spell(tokens: TokenStream, text: &mut String) {
    for token in tokens {
        match token {
            TokenTree::Group(group)
                if text.ends_with("# ")
                    && group.stream().into_iter().next().is_some_and(|first| first.to_string() == "doc") =>
            {
                text.truncate(text.len() - 2);
            }
            TokenTree::Group(group) => {
                text.push_str(&format!("{:?}<", group.delimiter()));
                spell(group.stream(), text);
                text.push('>');
            }
            other => text.extend([other.to_string().as_str(), " "]),
        }
    }
}

pub(crate) fn mentions(tokens: TokenStream, name: &Ident) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Ident(ident) => ident == *name,
        TokenTree::Group(group) => mentions(group.stream(), name),
        _ => false,
    })
}
