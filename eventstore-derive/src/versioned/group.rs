//! `#[event(one_of)]`: an enum of events, each of which keeps its own name and version.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, Error, Fields, Ident, Result};

use crate::support::{inside, written};

pub(super) fn expand(input: &DeriveInput) -> Result<TokenStream> {
    const FORM: &str =
        "`one_of` needs an enum whose variants each hold one event, as in `CheckedIn(CheckedIn)`";
    let (owner, Data::Enum(data)) = (&input.ident, &input.data) else {
        return Err(Error::new(input.ident.span(), FORM));
    };
    let (mut variants, mut types, mut conditions) = (Vec::new(), Vec::new(), Vec::new());
    for variant in &data.variants {
        let Fields::Unnamed(fields) = &variant.fields else { return Err(Error::new_spanned(variant, FORM)) };
        let (1, Some(field)) = (fields.unnamed.len(), fields.unnamed.first()) else {
            return Err(Error::new_spanned(variant, FORM));
        };
        let ty = inside(&field.ty, "Box").unwrap_or(&field.ty);
        let own = variant.attrs.iter().filter(|attribute| attribute.path().is_ident("cfg"));
        let own = quote!(#(#own)*);
        if own.is_empty() && types.iter().any(|other| written(other) == written(ty)) {
            return Err(Error::new_spanned(ty, "this event is in the group twice; keep one variant for it"));
        }
        conditions.push(own);
        types.push(ty);
        variants.push(&variant.ident);
    }
    if variants.is_empty() {
        return Err(Error::new(owner.span(), FORM));
    }
    let set = event_set(
        owner,
        [
            quote!(__es::shared_stream(&[#(#conditions <#types as ::eventstore::EventSet>::SHARED_STREAM),*])),
            quote!(#(#conditions <#types as ::eventstore::EventSet>::list_members(__members);)*),
            quote! {
                #(#conditions if let ::core::option::Option::Some(__read) = <#types as ::eventstore::EventSet>::read_member(__stored) {
                    return ::core::option::Option::Some(__read.map(::core::convert::From::from));
                })*
                ::core::option::Option::None
            },
            quote!(match *self { #(#conditions Self::#variants(ref __event) => <#types as ::eventstore::EventSet>::visit_member(__event, __visitor),)* }),
        ],
    );
    Ok(quote! {
        #set
        #(
            #conditions
            #[automatically_derived]
            impl ::core::convert::From<#types> for #owner {
                fn from(__event: #types) -> Self {
                    Self::#variants(::core::convert::From::from(__event))
                }
            }
        )*
    })
}

fn event_set(owner: &Ident, [stream, list, read, visit]: [TokenStream; 4]) -> TokenStream {
    quote! {
        #[automatically_derived]
        impl ::eventstore::EventSet for #owner {
            const SHARED_STREAM: ::core::option::Option<&'static str> = #stream;

            fn list_members(__members: &mut ::std::vec::Vec<&'static __es::TypeEntry>) {
                #list
            }

            fn read_member(__stored: &impl __es::StoredEvent) -> ::core::option::Option<::eventstore::Result<Self>> {
                #read
            }

            fn visit_member<__V: __es::MemberVisitor>(&self, __visitor: __V) -> __V::Output {
                #visit
            }
        }
    }
}
