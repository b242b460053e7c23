//! The error for a value that cannot be written or read.

use std::fmt;

use crate::BoxError;

/// What kind of trouble a [`NormalizeError`] reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NormalizeErrorKind {
    /// The text is not JSON.
    Syntax,
    /// The JSON does not fit the type: a missing key, a wrong type.
    Shape,
    /// The value has no JSON form that reads back: NaN, infinity, nesting past the limit.
    Unwritable,
    /// A declared length, range or pattern is violated.
    Constraint,
    /// The data has no marker and its version is in doubt.
    Unmarked,
    /// The data names another type than the one asked for, or one that is not linked.
    WrongName,
    /// No chain of upcasters leads from the stored version to the type asked for.
    NoUpcaster,
    /// An upcaster returned an error.
    #[non_exhaustive]
    Upcaster {
        /// The version that it took.
        from: u32,
        /// The version that it should have returned.
        to: u32,
    },
    /// An `inject` field's service was not provided.
    MissingService,
}

/// A name and a version.
pub(crate) type Subject = (String, u32);

/// A value could not be written as JSON, or read from it.
#[derive(Debug)]
pub struct NormalizeError(pub(crate) Box<Details>);

#[derive(Debug)]
pub(crate) struct Details {
    pub(crate) kind: NormalizeErrorKind,
    pub(crate) verb: &'static str,
    /// The innermost versioned value that holds the fault.
    pub(crate) subject: Option<Subject>,
    /// The outermost one.
    pub(crate) document: Option<Subject>,
    pub(crate) path: String,
    pub(crate) message: String,
    pub(crate) source: Option<BoxError>,
}

impl NormalizeError {
    /// What went wrong.
    pub fn kind(&self) -> NormalizeErrorKind {
        self.0.kind
    }

    /// The name of the innermost event or value that holds the fault.
    pub fn name(&self) -> Option<&str> {
        self.0.subject.as_ref().map(|(name, _)| name.as_str())
    }

    /// The version of that event or value.
    pub fn version(&self) -> Option<u32> {
        self.0.subject.as_ref().map(|(_, version)| *version)
    }

    /// Where the fault is in the document, such as `$.items[2].price`.
    pub fn path(&self) -> &str {
        &self.0.path
    }
}

impl NormalizeError {
    /// The guard lets an enum gain a variant within a version, so this is what an older program then meets.
    #[cfg(feature = "_store")]
    pub(crate) fn is_unknown_variant(&self) -> bool {
        self.0.kind == NormalizeErrorKind::Shape && self.0.message.starts_with("unknown variant")
    }
}

impl fmt::Display for NormalizeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { verb, subject, document, path, message, .. } = &*self.0;
        match subject {
            Some((name, version)) => write!(f, "cannot {verb} `{name}` version {version}")?,
            None => write!(f, "cannot {verb} the value")?,
        }
        if let Some((name, version)) = document.as_ref().filter(|_| document != subject) {
            write!(f, " inside `{name}` version {version}")?;
        }
        write!(f, " at {path}: {message}")
    }
}

impl std::error::Error for NormalizeError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}
