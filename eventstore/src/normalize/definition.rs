//! A stored form described in code, for types that carry no attribute.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::{DeserializeOwned, Error as _};
use serde_json::{Map, Value};

use super::error::NormalizeErrorKind;
use super::marked::{MARKER, Marker};
use super::scope::{self, Direction, Scope, Segment};
use super::tree::Tree;
use super::{chain, check, json_text};
use crate::BoxError;
use crate::text::with_causes;

type Write<T> = Arc<dyn Fn(&T) -> serde_json::Result<Value> + Send + Sync>;
type Build<T> = Arc<dyn Fn(&mut Fields) -> Result<T, BoxError> + Send + Sync>;
type Upcast = Arc<dyn Fn(Value) -> Result<Value, BoxError> + Send + Sync>;

/// How a `T` is written and built back, kept apart from `T` itself.
///
/// Use it with [`Normalizer::normalize_with`](crate::Normalizer::normalize_with) and
/// [`Normalizer::denormalize_with`](crate::Normalizer::denormalize_with).
pub struct Definition<T> {
    keys: Vec<(String, Write<T>)>,
    build: Option<Build<T>>,
    marker: Option<(String, u32)>,
    unmarked: Option<u32>,
    upcasters: BTreeMap<u32, Upcast>,
}

impl<T: 'static> Definition<T> {
    /// A definition without keys.
    pub fn new() -> Self {
        Self { keys: Vec::new(), build: None, marker: None, unmarked: None, upcasters: BTreeMap::new() }
    }

    /// Writes a field under `key`, as serde would.
    pub fn field<V: Serialize + ?Sized>(
        self,
        key: &str,
        pick: impl Fn(&T) -> &V + Send + Sync + 'static,
    ) -> Self {
        self.key(key, move |value| to_json(pick(value)))
    }

    /// Writes whatever `compute` returns under `key`: a transformed field, or a key of its own.
    pub fn computed<V: Serialize>(
        self,
        key: &str,
        compute: impl Fn(&T) -> V + Send + Sync + 'static,
    ) -> Self {
        self.key(key, move |value| to_json(&compute(value)))
    }

    /// Writes a field through another definition.
    pub fn nested<V: 'static>(
        self,
        key: &str,
        definition: &Definition<V>,
        pick: impl Fn(&T) -> &V + Send + Sync + 'static,
    ) -> Self {
        let definition = definition.clone();
        self.key(key, move |value| definition.write(pick(value)))
    }

    /// Writes a list, each item through another definition.
    pub fn list<V: 'static>(
        self,
        key: &str,
        definition: &Definition<V>,
        pick: impl Fn(&T) -> &[V] + Send + Sync + 'static,
    ) -> Self {
        let definition = definition.clone();
        self.key(key, move |value| {
            let items = pick(value).iter().enumerate();
            items
                .map(|(index, item)| scope::descend(Segment::Index(index), || definition.write(item)))
                .collect()
        })
    }

    /// Says how to make a `T` of the stored keys. Without it, the definition only writes.
    pub fn build(
        mut self,
        build: impl Fn(&mut Fields) -> Result<T, BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.build = Some(Arc::new(build));
        self
    }

    /// Writes a marker with this name and version, and checks it on reading.
    pub fn versioned(mut self, name: &str, version: u32) -> Self {
        self.marker = Some((name.to_owned(), version));
        self
    }

    /// The version of data without a marker. It is needed once there is more than one.
    pub fn unmarked(self, version: u32) -> Self {
        Self { unmarked: Some(version), ..self }
    }

    /// Turns JSON of version `from` into that of the next version.
    pub fn upcast(
        mut self,
        from: u32,
        step: impl Fn(Value) -> Result<Value, BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.upcasters.insert(from, Arc::new(step));
        self
    }

    fn key(
        mut self,
        key: &str,
        write: impl Fn(&T) -> serde_json::Result<Value> + Send + Sync + 'static,
    ) -> Self {
        self.keys.push((key.to_owned(), Arc::new(write)));
        self
    }

    pub(crate) fn write(&self, value: &T) -> serde_json::Result<Value> {
        let mut object = Map::new();
        if let Some((name, version)) = &self.marker {
            object.insert(MARKER.to_owned(), serde_json::json!({ "name": name, "version": version }));
        }
        for (key, write) in &self.keys {
            let written = scope::descend(Segment::Key(key.clone()), || write(value))?;
            if object.insert(key.clone(), written).is_some() {
                return Err(serde_json::Error::custom(format!("the definition has the key {key:?} twice")));
            }
        }
        Ok(Value::Object(object))
    }

    pub(crate) fn read(&self, mut json: Value) -> serde_json::Result<T> {
        let Some((name, current)) = &self.marker else { return self.build_from(json) };
        let marker = Marker::take(&mut json)?;
        if let Some(marker) = marker.as_ref().filter(|marker| marker.name != *name) {
            let message = format!("expected `{name}`, found {:?}", marker.name);
            return Err(scope::fail(NormalizeErrorKind::WrongName, message));
        }
        let only = self.upcasters.is_empty().then_some(*current);
        let Some(stored) = marker.map(|marker| marker.version).or(self.unmarked).or(only) else {
            let message = format!(
                "the data has no marker, and `{name}` has several versions; add `.unmarked(version)` to the definition"
            );
            return Err(scope::fail(NormalizeErrorKind::Unmarked, message));
        };
        if stored > *current {
            return Err(scope::fail_as_future(name, stored, *current));
        }
        (stored..*current)
            .try_fold(json, |json, from| {
                let Some(step) = self.upcasters.get(&from) else {
                    let message =
                        format!("no upcaster starts from version {from}; add `.upcast({from}, ..)`");
                    return Err(scope::fail(NormalizeErrorKind::NoUpcaster, message));
                };
                step(json).map_err(|cause| chain::step_failed(name, from, from + 1, cause))
            })
            .and_then(|json| self.build_from(json))
            .inspect_err(|_| scope::blame(name, stored))
    }

    fn build_from(&self, json: Value) -> serde_json::Result<T> {
        let Some(build) = &self.build else {
            return Err(serde_json::Error::custom("this definition only writes; add `.build(..)` to it"));
        };
        let Value::Object(object) = json else {
            return Err(serde_json::Error::custom("expected an object"));
        };
        let depth = scope::with(|scope| scope.path.len());
        build(&mut Fields { object, depth }).map_err(|error| serde_json::Error::custom(with_causes(&*error)))
    }
}

/// The checking pass builds its path backwards, so it runs apart and is joined on here.
fn to_json<V: Serialize + ?Sized>(value: &V) -> serde_json::Result<Value> {
    let outer = scope::with(|scope| std::mem::take(&mut scope.path));
    let checked = check::check(value);
    scope::with(|scope| scope.path.splice(..0, outer).for_each(drop));
    checked?;
    let text = Scope::default().explain(Direction::Write, || serde_json::to_string(value));
    json_text::parse_exact(&text.map_err(serde_json::Error::custom)?)
}

impl<T: 'static> Default for Definition<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for Definition<T> {
    fn clone(&self) -> Self {
        let Self { keys, build, marker, unmarked, upcasters } = self;
        Self {
            keys: keys.clone(),
            build: build.clone(),
            marker: marker.clone(),
            unmarked: *unmarked,
            upcasters: upcasters.clone(),
        }
    }
}

impl<T> fmt::Debug for Definition<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.keys.iter().map(|(key, _)| key)).finish()
    }
}

/// The stored keys, as [`Definition::build`] gets them. Each can be taken once; the rest are ignored.
#[derive(Debug)]
pub struct Fields {
    object: Map<String, Value>,
    depth: usize,
}

impl Fields {
    /// The value under `key`, which must be present.
    pub fn get<V: DeserializeOwned>(&mut self, key: &str) -> Result<V, BoxError> {
        self.take(key, |json| V::deserialize(Tree(json)))
    }

    /// The value under `key`, or `default` if the key is absent.
    pub fn get_or<V: DeserializeOwned>(&mut self, key: &str, default: V) -> Result<V, BoxError> {
        if self.object.contains_key(key) { self.get(key) } else { Ok(default) }
    }

    /// The value under `key`, passed through `convert`, whose error is reported at that key.
    pub fn convert<U: DeserializeOwned, V, E: Into<BoxError>>(
        &mut self,
        key: &str,
        convert: impl FnOnce(U) -> Result<V, E>,
    ) -> Result<V, BoxError> {
        self.take(key, |json| super::field::read_through(Tree(json), convert))
    }

    /// The value under `key`, built by another definition.
    pub fn nested<V: 'static>(&mut self, key: &str, definition: &Definition<V>) -> Result<V, BoxError> {
        self.take(key, |json| definition.read(json))
    }

    /// The list under `key`, each item built by another definition.
    pub fn list<V: 'static>(&mut self, key: &str, definition: &Definition<V>) -> Result<Vec<V>, BoxError> {
        self.take(key, |json| {
            let Value::Array(items) = json else { return Err(serde_json::Error::custom("expected a list")) };
            let items = items.into_iter().enumerate();
            items
                .map(|(index, item)| scope::descend(Segment::Index(index), || definition.read(item)))
                .collect()
        })
    }

    /// Whether `key` is present and not yet taken.
    pub fn has(&self, key: &str) -> bool {
        self.object.contains_key(key)
    }

    fn take<V>(
        &mut self,
        key: &str,
        read: impl FnOnce(Value) -> serde_json::Result<V>,
    ) -> Result<V, BoxError> {
        // The caller may have caught an earlier key's error, whose path is still there.
        scope::with(|scope| scope.path.truncate(self.depth));
        let json = self.object.remove(key).ok_or_else(|| format!("missing field `{key}`"))?;
        Ok(scope::descend(Segment::Key(key.to_owned()), || read(json))?)
    }
}
