//! What one read or write knows, kept per thread because serde passes no context along.

use std::any::Any;
use std::cell::RefCell;
use std::fmt::Write as _;
use std::sync::Arc;

use super::error::{Details, NormalizeError, NormalizeErrorKind, Subject};
use super::services::Services;
use crate::text::shorten;
use crate::{BoxError, Error};

#[derive(Default)]
pub(crate) struct Scope {
    pub(crate) services: Option<Arc<Services>>,
    /// Whether declared constraints are checked.
    pub(crate) enforce: bool,
    /// Set on the first pass over a text. Any failure there leads to a second, exact pass.
    pub(crate) quick: bool,
    /// The services that `inject` fields have asked for so far.
    pub(crate) resolved: Vec<Box<dyn Any>>,
    /// The way to the node being visited. After a failure, the way to the fault.
    pub(crate) path: Vec<Segment>,
    pub(crate) fault: Option<Box<Fault>>,
}

#[derive(Clone)]
pub(crate) enum Segment {
    Key(String),
    Index(usize),
}

/// What a serde error, which is only text, cannot carry.
#[derive(Default)]
pub(crate) struct Fault {
    cause: Option<(NormalizeErrorKind, String, Option<BoxError>)>,
    /// The stored name and version, and the newest version known.
    future: Option<(Subject, u32)>,
    subject: Option<Subject>,
    document: Option<Subject>,
}

thread_local! {
    static SCOPE: RefCell<Scope> = const {
        RefCell::new(Scope {
            services: None,
            enforce: false,
            quick: false,
            resolved: Vec::new(),
            path: Vec::new(),
            fault: None,
        })
    };
}

/// `access` must not run users' code, which may enter a scope of its own.
#[inline]
pub(crate) fn with<R>(access: impl FnOnce(&mut Scope) -> R) -> R {
    SCOPE.with_borrow_mut(access)
}

/// Puts the outer scope back, also when users' code panics.
struct Restore(Scope);

impl Drop for Restore {
    fn drop(&mut self) {
        with(|scope| std::mem::swap(scope, &mut self.0));
    }
}

/// The scope of a first pass. Unless it is nested, it borrows the thread's idle scope,
/// since swapping scopes would cost a tenth of the time that a small event takes to read.
pub(crate) struct Quick(Option<Box<Restore>>);

impl Quick {
    #[inline]
    pub(crate) fn enter(services: &Arc<Services>) -> Self {
        let was_idle = with(|scope| {
            let is_idle = scope.services.is_none() && !scope.enforce && scope.is_blank();
            if is_idle {
                (scope.services, scope.quick) = (Some(Arc::clone(services)), true);
            }
            is_idle
        });
        Self((!was_idle).then(|| Self::nested(services)))
    }

    #[cold]
    fn nested(services: &Arc<Services>) -> Box<Restore> {
        Box::new(Scope { services: Some(Arc::clone(services)), quick: true, ..Scope::default() }.enter())
    }
}

impl Drop for Quick {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            return;
        }
        let (_services, is_blank) = with(|scope| {
            scope.quick = false;
            (scope.services.take(), scope.is_blank())
        });
        if !is_blank {
            drop(with(std::mem::take));
        }
    }
}

impl Scope {
    #[inline]
    fn is_blank(&self) -> bool {
        self.resolved.is_empty() && self.path.is_empty() && self.fault.is_none()
    }

    fn enter(self) -> Restore {
        Restore(with(|scope| std::mem::replace(scope, self)))
    }

    pub(crate) fn run<R>(self, work: impl FnOnce() -> R) -> R {
        let _restore = self.enter();
        work()
    }

    /// Runs `work`, and turns its failure into an error that says where and why.
    pub(crate) fn explain<T>(
        self,
        direction: Direction,
        work: impl FnOnce() -> serde_json::Result<T>,
    ) -> Result<T, Error> {
        self.run(|| work().map_err(|error| with(|scope| scope.take_error(direction, &error))))
    }

    fn take_error(&mut self, direction: Direction, error: &serde_json::Error) -> Error {
        let Fault { cause, future, subject, document } = *self.fault.take().unwrap_or_default();
        let path = render(&self.path);
        if let Some(((name, version), newest)) = future {
            return Error::FutureVersion { name, version, newest, path };
        }
        let (verb, plain_kind) = match direction {
            Direction::Read => ("read", NormalizeErrorKind::Shape),
            Direction::Write => ("write", NormalizeErrorKind::Unwritable),
        };
        let reported = error.to_string();
        // An untagged enum swallows errors, so a noted cause may not be the one that came out.
        let cause = cause.filter(|(_, message, _)| reported.contains(message));
        let (kind, message, source) = cause.unwrap_or((plain_kind, reported, None));
        let message = shorten(&message, 1000);
        NormalizeError(Box::new(Details { kind, verb, subject, document, path, message, source })).into()
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Read,
    Write,
}

fn render(path: &[Segment]) -> String {
    let mut text = String::from("$");
    for segment in path {
        // Writing to a String cannot fail.
        let _ = match segment {
            Segment::Index(index) => write!(text, "[{index}]"),
            Segment::Key(key) if is_plain(key) => write!(text, ".{key}"),
            Segment::Key(key) => write!(text, "[{:?}]", shorten(key, 100)),
        };
    }
    text
}

fn is_plain(key: &str) -> bool {
    (1..=100).contains(&key.len()) && key.chars().all(|c| c.is_alphanumeric() || c == '_')
}

/// Visits a child node, leaving its path behind if that fails.
pub(crate) fn descend<T, E>(segment: Segment, visit: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    let depth = with(|scope| {
        scope.path.push(segment);
        scope.path.len() - 1
    });
    let value = visit()?;
    with(|scope| {
        scope.path.truncate(depth);
        scope.fault = None;
    });
    Ok(value)
}

/// A serde error whose kind is remembered.
pub(crate) fn fail(kind: NormalizeErrorKind, message: String) -> serde_json::Error {
    fail_because(kind, message, None)
}

pub(crate) fn fail_because(
    kind: NormalizeErrorKind,
    message: String,
    source: Option<BoxError>,
) -> serde_json::Error {
    let error = serde::de::Error::custom(&message);
    with(|scope| scope.fault.get_or_insert_default().cause = Some((kind, message, source)));
    error
}

pub(crate) fn fail_as_future(name: &str, version: u32, newest: u32) -> serde_json::Error {
    let name = name.to_owned();
    with(|scope| scope.fault.get_or_insert_default().future = Some(((name.clone(), version), newest)));
    serde::de::Error::custom(Error::FutureVersion { name, version, newest, path: String::new() })
}

/// Notes, as a failure passes outwards, which versioned value it is leaving.
pub(crate) fn blame(name: &str, version: u32) {
    with(|scope| {
        let fault = scope.fault.get_or_insert_default();
        let subject = (shorten(name, 200), version);
        fault.subject.get_or_insert_with(|| subject.clone());
        fault.document = Some(subject);
    });
}
