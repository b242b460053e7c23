//! `#[upcast]`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, FnArg, ItemFn, Result, ReturnType, Signature, Type};

use crate::arguments::{self, MAX_VERSION, Number};
use crate::support::{
    assertion, inside, located_at, location, refuse_generics, split_type, text_hash, written,
};

pub(crate) fn expand(tokens: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let (mut from, mut to, mut of) = (None, None, None::<Type>);
    arguments::parse(tokens, &["from", "to", "of"], |key, meta| {
        match key {
            "from" => from = Some(arguments::number(meta, MAX_VERSION)?),
            "to" => to = Some(arguments::number(meta, MAX_VERSION)?),
            _ => of = Some(arguments::unquoted(meta)?),
        }
        Ok(())
    })?;
    let from = from.ok_or_else(|| arguments::missing("from", "#[upcast(from = 1)]"))?;
    let hash = text_hash(&item);
    let function: ItemFn = syn::parse2(item)
        .map_err(|error| Error::new(error.span(), "`#[upcast]` goes on a free function: `fn(Old) -> New`"))?;
    let (old, returned) = types(&function.sig)?;

    let parts = inside(returned, "Vec").or_else(|| inside(success_type(returned), "Vec"));
    let (checks, fields) = match (of, to, parts) {
        (of, None, Some(parts)) => splitting(&function.sig, old, returned, of.as_ref(), from, parts),
        (Some(of), _, None) => on_json(&function.sig, old, returned, &of, from, to)?,
        (None, None, None) => typed(&function.sig, old, returned, from)?,
        (_, Some(to), _) => {
            return Err(Error::new(to.span, "remove `to`; the return type says which version comes out"));
        }
    };
    let name = function.sig.ident.to_string();
    let location = location(function.sig.ident.span());
    let (from, entry) =
        (from.value, if parts.is_some() { quote!(SplitterEntry) } else { quote!(UpcasterEntry) });
    Ok(quote! {
        #checks
        __es::inventory::submit! {
            __es::#entry { function: #name, location: #location, from: #from, hash: #hash, #fields }
        }
    })
}

fn types(signature: &Signature) -> Result<(&Type, &Type)> {
    refuse_generics(&signature.generics, "an upcaster cannot be generic; name the two versions' types")?;
    if let Some(token) = signature.asyncness {
        return Err(Error::new(token.span, "an upcaster runs on every read and cannot wait; remove `async`"));
    }
    let (1, Some(FnArg::Typed(argument))) = (signature.inputs.len(), signature.inputs.first()) else {
        let message = "an upcaster is a free function that takes one argument, the old version";
        return Err(Error::new(signature.paren_token.span.join(), message));
    };
    if let Type::Reference(reference) = &*argument.ty {
        return Err(Error::new_spanned(
            reference,
            "an upcaster takes the old version by value; remove the `&`",
        ));
    }
    let ReturnType::Type(_, returned) = &signature.output else {
        return Err(Error::new(signature.ident.span(), "an upcaster returns the new version; add `-> New`"));
    };
    Ok((&argument.ty, returned))
}

/// Events and values cannot be generic, so a type with arguments is some alias of `Result`.
fn success_type(returned: &Type) -> &Type {
    split_type(returned).and_then(|(_, arguments)| arguments.first().copied()).unwrap_or(returned)
}

fn typed(
    signature: &Signature,
    old: &Type,
    returned: &Type,
    from: Number,
) -> Result<(TokenStream, TokenStream)> {
    if split_type(old).is_some_and(|(name, _)| name == "Value")
        && split_type(success_type(returned)).is_some_and(|(name, _)| name == "Value")
    {
        let message = format!(
            "an upcaster on JSON must name its type: `#[upcast(from = {}, of = YourType)]`",
            from.value
        );
        return Err(Error::new_spanned(old, message));
    }
    let new = success_type(returned);
    let (old_name, new_name, version) = (written(old), written(new), from.value);
    // Each type is named once, so a type without an attribute gives one message.
    let facts = quote! {
        const __OLD: __es::Facts = __es::facts::<#old>();
        const __NEW: __es::Facts = __es::facts::<#new>();
    };
    let related = quote!((__OLD.version > 0 && __es::same_family(&__OLD, &__NEW)));
    let checks = [
        assertion(
            new.span(),
            quote!(#related || __OLD.version == 0 || __NEW.version == 0),
            &format!(
                "`{old_name}` and `{new_name}` are not versions of one event or value; give them the same name, or list the old name in `aliases`"
            ),
        ),
        assertion(
            from.span,
            quote!(!#related || __OLD.version == #version),
            &format!("`{old_name}` is not version {version}; set `from` to its version"),
        ),
        assertion(
            new.span(),
            quote!(!#related || __NEW.version > __OLD.version),
            &format!("`{new_name}` must have a higher version than `{old_name}`"),
        ),
    ];
    let function = &signature.ident;
    let convert = located_at(returned.span(), quote!(__es::Outcome::<#new, _>::into_result));
    let fields = quote! {
        of: __NEW.entry,
        to: __NEW.version,
        step: __es::Step::Typed {
            old: __OLD.entry,
            run: |__old| {
                let __new = #convert(#function(__es::unerase(__old)?))?;
                ::core::result::Result::Ok(::std::boxed::Box::new(__new))
            },
        },
    };
    Ok((quote!(#facts #(#checks)*), fields))
}

fn on_json(
    signature: &Signature,
    old: &Type,
    returned: &Type,
    of: &Type,
    from: Number,
    to: Option<Number>,
) -> Result<(TokenStream, TokenStream)> {
    let to = to.unwrap_or(Number { value: from.value + 1, ..from });
    if to.value <= from.value {
        return Err(Error::new(to.span, "`to` must be higher than `from`"));
    }
    let function = &signature.ident;
    let argument = quote_spanned!(old.span()=> __json);
    let convert =
        located_at(returned.span(), quote!(__es::Outcome::<__es::serde_json::Value, _>::into_result));
    let to = to.value;
    let fields = quote! {
        of: __es::facts::<#of>().entry,
        to: #to,
        step: __es::Step::Json(|#argument| #convert(#function(#argument))),
    };
    Ok((TokenStream::new(), fields))
}

/// One that gives a `Vec` of `parts`. With `of`, it takes JSON.
fn splitting(
    signature: &Signature,
    old: &Type,
    returned: &Type,
    of: Option<&Type>,
    from: Number,
    parts: &Type,
) -> (TokenStream, TokenStream) {
    let (function, whole, version) = (&signature.ident, of.unwrap_or(old), from.value);
    let mut checks = vec![assertion(
        whole.span(),
        quote!(__OLD.version == 0 || __OLD.stream.is_some()),
        "only an event can be split; an upcaster of a value gives its next version",
    )];
    let convert =
        located_at(returned.span(), quote!(__es::Outcome::<::std::vec::Vec<#parts>, _>::into_result));
    let split = if of.is_some() {
        quote!(Json(|__old| #convert(#function(__old)).map(__es::parts)))
    } else {
        let message = format!("`{}` is not version {version}; set `from` to its version", written(old));
        checks.push(assertion(from.span, quote!(__OLD.version == 0 || __OLD.version == #version), &message));
        quote!(Typed(|__old| #convert(#function(__es::unerase(__old)?)).map(__es::parts)))
    };
    let fields = quote! {
        of: __OLD.entry,
        parts: __es::Members(<#parts as ::eventstore::EventSet>::list_members),
        split: __es::Split::#split,
    };
    (quote!(const __OLD: __es::Facts = __es::facts::<#whole>(); #(#checks)*), fields)
}
