//! One field: its `#[normalize(..)]` options, as serde and schemars attributes and helper functions.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::spanned::Spanned;
use syn::{Error, Field, LitStr, Meta, Path, Result, Type, parse_quote};

use super::attributes::{Keys, spell_out_with};
use crate::arguments;
use crate::support::{inside, located_at, split_type, written};

enum Treatment {
    Plain,
    Inject,
    Form(Box<Type>),
    Transform { write: Option<Path>, read: Option<Path> },
}

/// What a field's treatment depends on in the type around it.
pub(super) struct Container {
    pub(super) has_default: bool,
    pub(super) is_transparent: bool,
    pub(super) form_of: Option<String>,
}

#[derive(Default)]
pub(super) struct Generated {
    pub(super) helpers: TokenStream,
    /// Statements that find the injected services.
    pub(super) requirements: TokenStream,
    count: usize,
}

/// Reads the options. Those that serde has a word for are added to the field as that word.
fn options(field: &mut Field) -> Result<Treatment> {
    const KEYS: [&str; 8] = ["inject", "as_string", "with", "write", "read", "rename", "default", "skip"];
    let lists =
        field.attrs.iter().filter(|attribute| attribute.path().is_ident("normalize")).map(|attribute| {
            match &attribute.meta {
                Meta::List(list) => Ok(list.tokens.clone()),
                other => Err(Error::new_spanned(
                    other,
                    "say what to do with the field, as in `#[normalize(inject)]`",
                )),
            }
        });
    let lists: Vec<TokenStream> = lists.collect::<Result<_>>()?;
    let items = lists.into_iter().flat_map(|list| {
        let trailing = list.to_string().trim_end().ends_with(',') || list.is_empty();
        [list, if trailing { TokenStream::new() } else { quote!(,) }]
    });

    let mut treatment = Treatment::Plain;
    arguments::parse(items.collect(), &KEYS, |key, meta| {
        let has_value = meta.input.peek(syn::Token![=]);
        let for_serde = match key {
            "rename" => arguments::value::<LitStr>(meta).map(|name| quote!(rename = #name))?,
            "skip" => quote!(skip),
            "default" if !has_value => quote!(default),
            "default" => {
                let path: Path = arguments::unquoted(meta)?;
                let path = LitStr::new(&quote!(#path).to_string(), path.span());
                quote!(default = #path)
            }
            _ => {
                treatment = match (key, std::mem::replace(&mut treatment, Treatment::Plain)) {
                    ("inject", Treatment::Plain) => Treatment::Inject,
                    ("as_string", Treatment::Plain) => Treatment::Form(parse_quote!(__es::AsString<_>)),
                    ("with", Treatment::Plain) => Treatment::Form(arguments::unquoted(meta)?),
                    ("write", Treatment::Plain) => {
                        Treatment::Transform { write: Some(arguments::unquoted(meta)?), read: None }
                    }
                    ("read", Treatment::Plain) => {
                        Treatment::Transform { write: None, read: Some(arguments::unquoted(meta)?) }
                    }
                    ("write", Treatment::Transform { read, .. }) => {
                        Treatment::Transform { write: Some(arguments::unquoted(meta)?), read }
                    }
                    ("read", Treatment::Transform { write, .. }) => {
                        Treatment::Transform { write, read: Some(arguments::unquoted(meta)?) }
                    }
                    _ => {
                        return Err(
                            meta.error("choose one of `inject`, `as_string`, `with`, or `write` and `read`")
                        );
                    }
                };
                return Ok(());
            }
        };
        field.attrs.push(parse_quote!(#[serde(#for_serde)]));
        Ok(())
    })?;
    Ok(treatment)
}

/// Whether serde and schemars are known to cover the type, so that it needs no helpers.
pub(super) fn is_builtin(ty: &Type) -> bool {
    const SCALARS: [&str; 17] = [
        "bool", "char", "String", "f32", "f64", "i8", "i16", "i32", "i64", "i128", "isize", "u8", "u16",
        "u32", "u64", "u128", "usize",
    ];
    const CONTAINERS: [&str; 8] =
        ["Option", "Vec", "Box", "VecDeque", "HashMap", "BTreeMap", "HashSet", "BTreeSet"];
    match split_type(ty) {
        Some((name, arguments)) if arguments.is_empty() => SCALARS.iter().any(|scalar| name == scalar),
        Some((name, arguments)) => {
            CONTAINERS.iter().any(|known| name == known) && arguments.into_iter().all(is_builtin)
        }
        None => false,
    }
}

/// The expressions that write, read and describe a field, where serde's and schemars' own will not do.
#[derive(Default)]
struct Code {
    write: Option<TokenStream>,
    read: Option<TokenStream>,
    schema: Option<TokenStream>,
}

pub(super) fn describe(pick: TokenStream) -> TokenStream {
    quote!((&&&&#pick).describe(__generator, __es::Placement::Nested))
}

impl Generated {
    pub(super) fn rewrite(&mut self, field: &mut Field, container: &Container) -> Result<()> {
        let treatment = options(field)?;
        spell_out_with(&mut field.attrs);
        let serde = Keys::of(&field.attrs, "serde");
        let has_own_code = serde.has_any(&["serialize_with", "deserialize_with"]);
        let aliases = serde.texts("alias");
        if !aliases.is_empty() {
            field.attrs.push(parse_quote!(#[schemars(extend("x-aliases" = [#(#aliases),*]))]));
        }
        let ty = field.ty.clone();
        let pick = quote!(__es::Pick::<#ty>::NEW);
        let code = match treatment {
            Treatment::Inject => {
                self.inject(field);
                return Ok(());
            }
            _ if serde.has("skip") => return Ok(()),
            Treatment::Plain if has_own_code => through_serde_functions(&serde, &ty)?,
            _ if has_own_code => {
                let message = "this field has both a `#[normalize]` conversion and a serde one; keep one";
                return Err(Error::new_spanned(&field.ty, message));
            }
            Treatment::Plain if serde.has("flatten") => flattened(&ty),
            // A schema does not tell which keys a map takes.
            Treatment::Plain if is_builtin(&ty) && written(&ty).contains("Map") => Code {
                schema: Some(if has_constraints(field) { constrainable(&ty) } else { describe(pick) }),
                ..Code::default()
            },
            Treatment::Plain if is_builtin(&ty) => Code::default(),
            // Inside its own form, the type must not be put through that form again.
            Treatment::Plain if container.form_of.as_ref().is_some_and(|of| written(&ty).contains(of)) => {
                Code { schema: Some(describe(pick)), ..Code::default() }
            }
            Treatment::Plain if has_constraints(field) => {
                Code { schema: Some(constrainable(&ty)), ..through_codec(&quote!((&&#pick).codec())) }
            }
            Treatment::Plain => through_codec(&quote!((&&#pick).codec())),
            Treatment::Form(form) => through_codec(&quote!(#pick.with(::core::marker::PhantomData::<#form>))),
            Treatment::Transform { write, read } => transformed(&pick, write, read),
        };

        // serde lets an `Option` be absent only while it reads the field itself.
        let has_default = container.has_default || container.is_transparent || serde.has("default");
        let describes_option = code.schema.is_some() && !has_own_code && !serde.has("flatten");
        if describes_option && inside(&ty, "Option").is_some() && field.ident.is_some() && !has_default {
            field.attrs.push(parse_quote!(#[serde(default)]));
        }
        self.attach(field, &serde, code);
        Ok(())
    }

    fn inject(&mut self, field: &mut Field) {
        let name = field.ident.as_ref().map_or_else(|| "0".to_owned(), ToString::to_string);
        let (ty, function) = (&field.ty, format_ident!("__inject_{}", self.count));
        self.count += 1;
        let conditions: Vec<_> =
            field.attrs.iter().filter(|attribute| attribute.path().is_ident("cfg")).collect();

        self.helpers.extend(quote!(#(#conditions)* fn #function() -> #ty { __es::injected::<#ty>() }));
        self.requirements.extend(quote!(#(#conditions)* __es::require::<#ty, __D::Error>(#name)?;));
        let function = function.to_string();
        field.attrs.push(parse_quote!(#[serde(skip, default = #function)]));
    }

    fn attach(&mut self, field: &mut Field, serde: &Keys, code: Code) {
        let (ty, span, index) = (field.ty.clone(), field.ty.span(), self.count);
        self.count += 1;
        let conditions: Vec<_> =
            field.attrs.iter().filter(|attribute| attribute.path().is_ident("cfg")).cloned().collect();
        let mut add = |role: &str, body: TokenStream, signature: TokenStream| {
            let function = format_ident!("__{role}_{index}");
            let body = located_at(span, body);
            self.helpers.extend(quote!(#(#conditions)* fn #function #signature { #body }));
            function.to_string()
        };

        if let Some(body) = code.write.filter(|_| !serde.has("skip_serializing")) {
            let signature = quote! {
                <__S: __es::serde::Serializer>(__value: &#ty, __serializer: __S) -> ::core::result::Result<__S::Ok, __S::Error>
            };
            let function = add("write", body, signature);
            field.attrs.push(parse_quote!(#[serde(serialize_with = #function)]));
        }
        if let Some(body) = code.read.filter(|_| !serde.has("skip_deserializing")) {
            let signature = quote! {
                <'de, __D: __es::serde::Deserializer<'de>>(__deserializer: __D) -> ::core::result::Result<#ty, __D::Error>
            };
            let function = add("read", body, signature);
            field.attrs.push(parse_quote!(#[serde(deserialize_with = #function)]));
        }
        if let Some(body) =
            code.schema.filter(|_| !Keys::of(&field.attrs, "schemars").has_any(&["with", "schema_with"]))
        {
            let signature =
                quote!((__generator: &mut __es::schemars::SchemaGenerator) -> __es::schemars::Schema);
            let function = add("schema", body, signature);
            field.attrs.push(parse_quote!(#[schemars(schema_with = #function)]));
        }
    }
}

fn through_codec(codec: &TokenStream) -> Code {
    Code {
        write: Some(quote!(#codec.write(__value, __serializer))),
        read: Some(quote!(#codec.read(__deserializer))),
        schema: Some(describe(quote!(#codec.stored()))),
    }
}

fn has_constraints(field: &Field) -> bool {
    let keys = ["length", "range", "regex", "pattern", "contains", "inner"];
    ["schemars", "validate", "garde"].iter().any(|name| Keys::of(&field.attrs, name).has_any(&keys))
}

/// schemars drops a constraint on a reference, so the schema stands in place.
fn constrainable(ty: &Type) -> TokenStream {
    let optional = inside(ty, "Option");
    let inner = optional.unwrap_or(ty);
    let schema = quote!((&&&&(&&__es::Pick::<#inner>::NEW).codec().stored()).describe(__generator, __es::Placement::InPlace));
    if optional.is_some() { quote!(__es::nullable(#schema)) } else { schema }
}

fn flattened(ty: &Type) -> Code {
    let optional = inside(ty, "Option");
    let (inner, is_optional) = (optional.unwrap_or(ty), optional.is_some());
    let schema = quote!({
        let __inner = (&&&&__es::Pick::<#inner>::NEW).describe(__generator, __es::Placement::InPlace);
        __es::flattened(__inner, #is_optional)
    });
    Code { schema: Some(schema), ..Code::default() }
}

fn transformed(pick: &TokenStream, write: Option<Path>, read: Option<Path>) -> Code {
    let on_writing = describe(write.as_ref().map_or(pick.clone(), |write| quote!(__es::returned_by(#write))));
    let taken = describe(read.as_ref().map_or(pick.clone(), |read| quote!(__es::taken_by(#read))));
    Code {
        write: write.map(|write| quote!(__es::serde::Serialize::serialize(&#write(__value), __serializer))),
        read: read.map(|read| quote!(__es::read_through(__deserializer, #read))),
        schema: Some(quote!(if __generator.contract().is_serialize() { #on_writing } else { #taken })),
    }
}

/// The field has serde's own `with`: what its function asks for is the best account of what is stored.
fn through_serde_functions(serde: &Keys, ty: &Type) -> Result<Code> {
    let function = serde.texts("deserialize_with").pop().map(|function| function.parse::<syn::ExprPath>());
    let anything = quote!(__es::schemars::Schema::from(true));
    let read = match function.transpose()? {
        Some(function) => {
            let traced = describe(quote!(__es::Pick::<__Read>::NEW));
            quote!({
                struct __Read;
                impl<'de> __es::serde::Deserialize<'de> for __Read {
                    fn deserialize<__D: __es::serde::Deserializer<'de>>(__deserializer: __D) -> ::core::result::Result<Self, __D::Error> {
                        #function(__deserializer).map(|_: #ty| __Read)
                    }
                }
                #traced
            })
        }
        None => describe(quote!(__es::Pick::<#ty>::NEW)),
    };
    // A function for one direction says nothing about the other.
    let schema = if serde.has("serialize_with") && serde.has("deserialize_with") {
        read
    } else {
        let on_writing =
            if serde.has("serialize_with") { anything } else { describe(quote!(__es::Pick::<#ty>::NEW)) };
        quote!(if __generator.contract().is_serialize() { #on_writing } else { #read })
    };
    Ok(Code { schema: Some(schema), ..Code::default() })
}
