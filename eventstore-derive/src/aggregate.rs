//! `#[aggregate]`.

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::spanned::Spanned;
use syn::{Error, ImplItem, ItemImpl, Member, Result, ReturnType};

use crate::arguments::{self, MAX_VERSION, punctuation};
use crate::methods::{self, Mistakes, event_type};
use crate::support::{assertion, located_at, text_hash, written};

const FORM: &str = "fn name(&mut self, event: YourEvent)";

pub(crate) fn expand(tokens: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let (mut stream, mut every, mut revision) = (None, None, None);
    arguments::parse(tokens, &["stream", "snapshot_every", "revision"], |key, meta| {
        match key {
            "stream" => stream = Some(arguments::name(meta, punctuation::STREAM)?),
            "snapshot_every" => every = Some(arguments::number(meta, MAX_VERSION)?.value),
            _ => revision = Some(arguments::number(meta, MAX_VERSION)?),
        }
        Ok(())
    })?;
    if let Some(revision) = revision.filter(|_| every.is_none()) {
        return Err(Error::new(
            revision.span,
            "`revision` outdates snapshots, and there are none; add `snapshot_every`, or remove it",
        ));
    }
    let stream = stream.ok_or_else(|| arguments::missing("stream", "#[aggregate(stream = \"order\")]"))?;
    let block = methods::parse_block(item, "aggregate")?;

    let mistakes = Mistakes {
        generic: "a method that applies events cannot be generic; name its event, or a group",
        mutability: "a method that applies events takes `&mut self`; move commands and queries to another impl block",
        one_short: format!("each method in this block must be `{FORM}`; move helpers to another impl block"),
    };
    let (mut entries, mut checks, mut calls) = (Vec::new(), Vec::new(), Vec::new());
    for method in methods::methods(&block) {
        let [argument] = method.arguments(true, FORM, &mistakes)?;
        if method.signature.asyncness.is_some() || matches!(method.signature.output, ReturnType::Type(..)) {
            let message =
                format!("a stored event is a fact, so applying it cannot wait or fail; write `{FORM}`");
            return Err(Error::new(method.name().span(), message));
        }
        let (event, borrow) = event_type(argument);
        let (name, conditions) = (method.name(), &method.conditions);
        let check = assertion(
            event.span(),
            quote!(__es::is_in_stream(<#event as ::eventstore::EventSet>::SHARED_STREAM, #stream)),
            &format!("`{}` is not an event of the stream type \"{}\"", written(event), stream.value()),
        );
        entries.push(method.entry(&quote!(<#event as ::eventstore::EventSet>::list_members)));
        checks.push(quote!(#(#conditions)* #check));
        calls.push(quote! {
            #(#conditions)*
            if let ::core::option::Option::Some(__read) = <#event as ::eventstore::EventSet>::read_member(__event) {
                self.#name(#borrow __read?);
                return ::core::result::Result::Ok(());
            }
        });
    }

    let owner = &block.self_ty;
    let rust_name = written(owner);
    let (snapshots, audit) =
        every.map(|every| snapshots(&block, every, revision.map_or(1, |number| number.value))).unzip();
    Ok(quote! {
        #(#checks)*
        const __HANDLERS: &[__es::HandlerEntry] = &[#(#entries),*];
        #[automatically_derived]
        impl ::eventstore::Aggregate for #owner {
            const STREAM: &'static str = #stream;
            const HANDLERS: &'static [__es::HandlerEntry] = __HANDLERS;

            fn apply_stored(&mut self, __event: &impl __es::StoredEvent) -> ::eventstore::Result<()> {
                #(#calls)*
                ::core::result::Result::Ok(())
            }

            #snapshots
        }
        #audit
        __es::inventory::submit! { __es::AggregateEntry { rust_name: #rust_name, handlers: __HANDLERS } }
    })
}

/// The trait's method, and the entry for `verify`.
fn snapshots(block: &ItemImpl, every: u32, revision: u32) -> (TokenStream, TokenStream) {
    let (owner, items) = (&block.self_ty, &block.items);
    let hash = text_hash(&quote!(#revision #(#items)*));
    let mut fields: Vec<Member> = Vec::new();
    items
        .iter()
        .filter(|item| matches!(item, ImplItem::Fn(_)))
        .for_each(|item| named_fields(item.to_token_stream(), &mut fields));
    let names = fields.iter().map(|field| written(field));
    let storable = located_at(owner.span(), quote!(<#owner as __es::Storable>));
    let method = quote! {
        fn snapshots() -> ::core::option::Option<__es::Snapshots<Self>> {
            use __es::lookup::*;
            static __FINGERPRINT: ::std::sync::OnceLock<i64> = ::std::sync::OnceLock::new();
            ::core::option::Option::Some(__es::Snapshots {
                every: #every,
                name: ::core::any::type_name::<Self>(),
                hash: #hash,
                fingerprint: &__FINGERPRINT,
                schema: |__generator| (&&&&__es::Pick::<Self>::NEW).describe(__generator, __es::Placement::Nested),
                write: #storable::write,
                read: #storable::read,
                whole: |__first, __second| (&&&&__es::Pair(__first, __second)).sameness(),
                fields: |__first, __second| {
                    #(if (&&&&__es::Pair(&__first.#fields, &__second.#fields)).sameness() == __es::Sameness::Different {
                        return ::core::option::Option::Some(#names);
                    })*
                    ::core::option::Option::None
                },
            })
        }
    };
    (method, quote!(__es::if_cli! { __es::inventory::submit! { __es::SnapshotAudit::of::<#owner>() } }))
}

/// Adds each `self.field`. It leaves out code under a `cfg`, and items, where such a field may not exist.
fn named_fields(tokens: TokenStream, fields: &mut Vec<Member>) {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    let is_foreign = |token: &TokenTree| match token {
        TokenTree::Group(group) => {
            group.delimiter() == Delimiter::Bracket && group.stream().to_string().starts_with("cfg")
        }
        other => other.to_string() == "impl",
    };
    if tokens.iter().any(is_foreign) {
        return;
    }
    for (index, token) in tokens.iter().enumerate() {
        match (token, &tokens[index + 1..]) {
            (TokenTree::Group(group), _) => named_fields(group.stream(), fields),
            (TokenTree::Ident(this), [TokenTree::Punct(dot), name, rest @ ..])
                if this == "self" && dot.as_char() == '.' =>
            {
                let is_call = match rest.first() {
                    Some(TokenTree::Group(group)) => group.delimiter() == Delimiter::Parenthesis,
                    Some(TokenTree::Punct(colon)) => {
                        colon.as_char() == ':' && colon.spacing() == Spacing::Joint
                    }
                    _ => false,
                };
                let field = syn::parse2::<Member>(name.to_token_stream()).ok();
                fields.extend(
                    field.filter(|field| {
                        !is_call && fields.iter().all(|known| written(known) != written(field))
                    }),
                );
            }
            _ => {}
        }
    }
}
