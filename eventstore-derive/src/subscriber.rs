//! `#[subscriber]` and `#[reactor]`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::parse::ParseStream;
use syn::spanned::Spanned;
use syn::{Error, LitStr, Result, ReturnType, Type};

use crate::arguments::{self, punctuation};
use crate::methods::{self, Method, Mistakes, event_type};
use crate::support::{inside, located_at, location, written};

const MAX_LANES: u32 = 64;
const MAX_BATCH: u32 = 10_000;
const MAX_CONCURRENCY: u32 = 100_000;
const DEFAULT_CONCURRENCY: u32 = 16;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Subscriber,
    Reactor,
}

impl Kind {
    fn word(self) -> &'static str {
        match self {
            Self::Subscriber => "subscriber",
            Self::Reactor => "reactor",
        }
    }

    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Subscriber => {
                &["name", "stream", "starts_on", "ends_on", "from", "lanes", "batch", "aliases"]
            }
            Self::Reactor => &["name", "stream", "starts_on", "ends_on", "from", "concurrency", "aliases"],
        }
    }

    fn context(self) -> &'static str {
        match self {
            Self::Subscriber => "cx: &mut Context<'_, DB>",
            Self::Reactor => "cx: &ReactorContext",
        }
    }

    fn form(self) -> String {
        format!("async fn name(&self, event: YourEvent, {}) -> HandlerResult", self.context())
    }
}

#[derive(Default)]
struct Options {
    name: Option<LitStr>,
    aliases: Vec<LitStr>,
    stream: Option<LitStr>,
    starts_on: Vec<Type>,
    ends_on: Vec<Type>,
    from_now: bool,
    lanes: Option<u32>,
    batch: Option<u32>,
    concurrency: Option<u32>,
}

fn options(kind: Kind, tokens: TokenStream) -> Result<Options> {
    let is_reactor = kind == Kind::Reactor;
    let mut options = Options {
        from_now: is_reactor,
        concurrency: is_reactor.then_some(DEFAULT_CONCURRENCY),
        ..Options::default()
    };
    arguments::parse(tokens, kind.keys(), |key, meta| {
        match key {
            "name" => options.name = Some(arguments::name(meta, punctuation::DOTTED)?),
            "aliases" => {
                options.aliases =
                    arguments::list(meta, |input| arguments::check_name(input.parse()?, punctuation::DOTTED))?
            }
            "stream" => options.stream = Some(arguments::name(meta, punctuation::STREAM)?),
            "starts_on" => options.starts_on = arguments::list(meta, event_in_list)?,
            "ends_on" => options.ends_on = arguments::list(meta, event_in_list)?,
            "lanes" => options.lanes = Some(arguments::number(meta, MAX_LANES)?.value),
            "batch" => options.batch = Some(arguments::number(meta, MAX_BATCH)?.value),
            "concurrency" => options.concurrency = Some(arguments::number(meta, MAX_CONCURRENCY)?.value),
            _ => {
                let from: LitStr = arguments::value(meta)?;
                options.from_now = from.value() == "now";
                if !options.from_now && from.value() != "beginning" {
                    return Err(Error::new(from.span(), "`from` is either \"beginning\" or \"now\""));
                }
            }
        }
        Ok(())
    })?;
    Ok(options)
}

fn event_in_list(input: ParseStream<'_>) -> Result<Type> {
    if input.peek(LitStr) {
        return Err(input
            .error("name the event by its type, as in `[OrderCreated]`, so that the compiler can check it"));
    }
    input.parse()
}

pub(crate) fn expand(kind: Kind, tokens: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let Options { name, aliases, stream, starts_on, ends_on, from_now, lanes, batch, concurrency } =
        options(kind, tokens)?;
    let word = kind.word();
    let name = name.ok_or_else(|| arguments::missing("name", &format!("#[{word}(name = \"delivery\")]")))?;
    if let Some(alias) = aliases.iter().find(|alias| alias.value() == name.value()) {
        return Err(Error::new(alias.span(), "`aliases` lists earlier names; remove the present one"));
    }
    if let Some(reserved) = aliases.iter().chain([&name]).find(|name| name.value().starts_with("eventstore."))
    {
        return Err(Error::new(
            reserved.span(),
            "names that start with `eventstore.` are reserved; choose another",
        ));
    }
    let block = methods::parse_block(item, word)?;
    let methods = methods::methods(&block);
    let owner = &block.self_ty;
    let takes_vec = |method: &&Method<'_>| {
        signature(kind, method).is_ok_and(|(argument, _)| inside(event_type(argument).0, "Vec").is_some())
    };
    let is_bulk = methods.iter().any(|method| takes_vec(&method));
    if let Some(second) = methods.get(1).filter(|_| is_bulk && kind == Kind::Subscriber) {
        return Err(Error::new(
            second.name().span(),
            "a subscriber that takes a `Vec` has only that one method; move the others",
        ));
    }

    let (mut entries, mut calls, mut database) = (Vec::new(), Vec::new(), None);
    for method in &methods {
        let (argument, context) = signature(kind, method)?;
        database.get_or_insert(context);
        let (event, borrow) = event_type(argument);
        let (event, how) = inside(event, "Vec").map_or((event, quote!(one)), |item| (item, quote!(all)));
        if is_bulk && kind == Kind::Reactor && takes_vec(&method) {
            return Err(Error::new_spanned(
                argument,
                "a reactor takes one event at a time; only a subscriber has a bulk form",
            ));
        }
        entries.push(method.entry(&quote!(<#event as __es::Input>::members)));
        let input = quote!(__call.#how(<#event as __es::Input>::read)?);
        let (name, conditions) = (method.name(), &method.conditions);
        let (cx, make_cx) = match kind {
            Kind::Subscriber => (
                quote!(&mut __cx),
                quote!(let mut __cx = __call.context::<<#context as __es::ContextOf>::Database>()?;),
            ),
            Kind::Reactor => (quote!(__cx), quote!(let __cx = __call.reactor_context::<#context>()?;)),
        };
        let cx = located_at(context.span(), cx);
        let returned = match &method.signature.output {
            ReturnType::Type(_, returned) => returned.span(),
            ReturnType::Default => name.span(),
        };
        let outcome = quote_spanned!(returned=> __outcome);
        calls.push(quote! {
            #(#conditions)*
            if __indexes.next() == ::core::option::Option::Some(__call.handler) {
                let __input = #input;
                #make_cx
                let #outcome = __this.#name(#borrow __input, #cx).await;
                return __es::Handled::into_handler_result(#outcome);
            }
        });
    }
    let Some(context) = database else {
        return Err(Error::new_spanned(owner, format!("a {word} needs a handler: `{}`", kind.form())));
    };

    let rust_name = written(owner);
    let location = location(owner.span());
    let some = |value: Option<TokenStream>| match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    };
    let (stream, batch) = (some(stream.map(|name| quote!(#name))), some(batch.map(|size| quote!(#size))));
    let (lanes, concurrency) = (lanes.unwrap_or(1), some(concurrency.map(|calls| quote!(#calls))));
    let database = match kind {
        Kind::Subscriber => quote!(<#context as __es::ContextOf>::DATABASE),
        Kind::Reactor => quote!(__es::ANY_DATABASE),
    };
    let boxed = quote_spanned!(owner.span()=> ::std::boxed::Box::pin);
    Ok(quote! {
        static __ENTRY: __es::SubscriberEntry = __es::SubscriberEntry {
            name: #name,
            aliases: &[#(#aliases),*],
            rust_name: #rust_name,
            location: #location,
            database: #database,
            concurrency: #concurrency,
            handlers: &[#(#entries),*],
            is_bulk: #is_bulk,
            stream: #stream,
            starts_on: &[#(__es::Members(<#starts_on as ::eventstore::EventSet>::list_members)),*],
            ends_on: &[#(__es::Members(<#ends_on as ::eventstore::EventSet>::list_members)),*],
            from_now: #from_now,
            lanes: #lanes,
            batch: #batch,
        };
        fn __handle<'a>(__this: &'a #owner, __call: __es::Call<'a>) -> __es::BoxFuture<'a, ::eventstore::HandlerResult> {
            #boxed(async move {
                let __indexes = &mut (0_usize..);
                #(#calls)*
                ::core::result::Result::Ok(())
            })
        }
        __es::inventory::submit! { __es::SubscriberRegistration(&__ENTRY) }
        __es::inventory::submit! {
            __es::SubscriberCode {
                entry: &__ENTRY,
                bind: |__services| {
                    use __es::{ByDefault as _, ByProvision as _};
                    __es::bind(__services, (&&__es::Instance::<#owner>::NEW).fallback(), __handle)
                },
            }
        }
    })
}

/// The types of the event and of the context.
fn signature<'a>(kind: Kind, method: &Method<'a>) -> Result<(&'a Type, &'a Type)> {
    let mistakes = Mistakes {
        generic: match kind {
            Kind::Subscriber => {
                "a handler cannot be generic; to run on both databases, move the parameter to the block: `impl<DB> YourType`"
            }
            Kind::Reactor => "a handler cannot be generic; name its event, or a group",
        },
        mutability: "handlers run at the same time, so they take `&self`; keep what changes in a `Mutex`",
        one_short: format!(
            "a handler takes its event and then `{}`; add what is missing, even if it goes unused",
            kind.context()
        ),
    };
    let [event, context] = method.arguments(false, &kind.form(), &mistakes)?;
    if method.signature.asyncness.is_none() {
        return Err(Error::new(method.signature.fn_token.span, "a handler must be `async fn`"));
    }
    if matches!(method.signature.output, ReturnType::Default) {
        return Err(Error::new(
            method.name().span(),
            "a handler must return `HandlerResult`; add it and end with `Ok(())`",
        ));
    }
    match context {
        Type::Reference(reference) if reference.mutability.is_some() == (kind == Kind::Subscriber) => {
            Ok((event, &reference.elem))
        }
        other => {
            Err(Error::new_spanned(other, format!("a handler's last argument must be `{}`", kind.context())))
        }
    }
}
