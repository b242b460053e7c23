//! Probing a plain enum with serde's `tag` and `content`.

use std::any::type_name;

use serde::de::IgnoredAny;

use super::probe::{Asked, Step};
use super::trace::Tracer;

/// Bounds the search for a variant's fields.
const MOST_FIELDS: u64 = 500;

pub(super) struct Adjacent {
    pub(super) rust_name: &'static str,
    pub(super) tag: &'static str,
    pub(super) content: &'static str,
    pub(super) variants: &'static [&'static str],
}

/// What a variant holds.
pub(super) enum Content {
    Nothing,
    /// One value, or a tuple. It is probed as any other.
    Value,
    /// Named fields, which [`field_names`] finds.
    Fields,
}

impl Adjacent {
    /// Such an enum poses as a struct of two fields, of which the first is serde's own enum of its variants.
    pub(super) fn of(tracer: &mut Tracer<'_>, asked: Asked) -> Option<Self> {
        let Asked::Struct(Some(rust_name), &[tag, content]) = asked else { return None };
        match tracer.at(Step::named(tag), |tracer| tracer.probe(None)).asked.get()? {
            Asked::Enum(name, variants) if name.ends_with("__Field") => {
                Some(Self { rust_name, tag, content, variants })
            }
            _ => None,
        }
    }

    /// Runs `visit` with the tracer at the variant's content.
    pub(super) fn at<'a, R>(
        &self,
        tracer: &mut Tracer<'a>,
        variant: &'static str,
        visit: impl FnOnce(&mut Tracer<'a>, Content) -> R,
    ) -> R {
        tracer.at(Step::Content { tag: self.tag, variant, content: self.content }, |tracer| {
            let notes = tracer.probe(None);
            let content = match (notes.asked.get(), notes.made.get()) {
                (Some(Asked::Anything), "()") => Content::Nothing,
                (Some(Asked::Anything), made) if made == self.rust_name => Content::Fields,
                _ => Content::Value,
            };
            visit(tracer, content)
        })
    }
}

/// serde does not list such a variant's fields. But it takes a field by its number, and names one that comes twice.
///
/// `None` if one is flattened, or takes none of the samples.
pub(super) fn field_names(tracer: &mut Tracer<'_>) -> Option<Vec<String>> {
    let mut names = Vec::new();
    for number in 0..MOST_FIELDS {
        let notes = tracer.at(Step::Numbered(number), |tracer| tracer.probe(None));
        if notes.asked.get().is_none() || notes.made.get() == type_name::<IgnoredAny>() {
            return Some(names);
        }
        let sample = tracer.at(Step::Numbered(number), Tracer::trace).sample?;
        let complaint =
            tracer.at(Step::Twice(number, sample), |tracer| tracer.probe(None)).verdict.take()?.err()?;
        names.push(complaint.strip_prefix("duplicate field `")?.strip_suffix('`')?.to_owned());
    }
    None
}
