//! Services for `inject` fields and subscribers.

use std::any::{Any, TypeId, type_name};
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use super::error::NormalizeErrorKind;
use super::scope;

/// Your own source of services, asked for whatever was not given to `provide`.
///
/// ```
/// # use std::sync::Arc;
/// use eventstore::{Container, ServiceRequest};
///
/// struct Printer;
/// struct App { printer: Arc<Printer> }
///
/// impl Container for App {
///     fn resolve(&self, request: &mut ServiceRequest) {
///         request.offer(|| self.printer.clone());
///     }
/// }
/// ```
pub trait Container: Send + Sync + 'static {
    /// Offers the services that this container has.
    fn resolve(&self, request: &mut ServiceRequest);
}

/// A request for one service. See [`Container`].
#[derive(Debug)]
pub struct ServiceRequest {
    wanted: TypeId,
    found: Option<Box<dyn Any>>,
}

impl ServiceRequest {
    /// Calls `service` if `S` is the type asked for. `S` may be a `dyn Trait`.
    pub fn offer<S: ?Sized + 'static>(&mut self, service: impl FnOnce() -> Arc<S>) -> &mut Self {
        if self.found.is_none() && self.wanted == TypeId::of::<Arc<S>>() {
            self.found = Some(Box::new(service()));
        }
        self
    }
}

/// What was given to `provide` and `container`.
#[derive(Default)]
pub struct Services {
    /// Each value is an `Arc<T>`, under the id of that type.
    provided: HashMap<TypeId, Box<dyn Any + Send + Sync>>,
    containers: Vec<Box<dyn Container>>,
}

impl Services {
    pub(crate) fn provide<T: Send + Sync + 'static>(&mut self, service: T) {
        self.provided.insert(TypeId::of::<Arc<T>>(), Box::new(Arc::new(service)));
    }

    pub(crate) fn add_container(&mut self, container: impl Container) {
        self.containers.push(Box::new(container));
    }

    /// Finds a service that was provided as `S` or as `Arc<S>`, or that a container has.
    pub(crate) fn get<S: ?Sized + 'static>(&self) -> Option<Arc<S>> {
        let shared = || self.find::<Arc<Arc<S>>>().map(|outer| Arc::clone(&**outer));
        self.find::<Arc<S>>().cloned().or_else(shared).or_else(|| {
            let mut request = ServiceRequest { wanted: TypeId::of::<Arc<S>>(), found: None };
            self.containers.iter().for_each(|container| container.resolve(&mut request));
            request.found?.downcast().ok().map(|service| *service)
        })
    }

    fn find<T: 'static>(&self) -> Option<&T> {
        self.provided.get(&TypeId::of::<T>())?.downcast_ref()
    }
}

impl fmt::Debug for Services {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Services").finish_non_exhaustive()
    }
}

#[diagnostic::on_unimplemented(message = "an `inject` field must be an `Arc`", label = "write `Arc<{Self}>`")]
pub trait Injectable: 'static {
    type Service: ?Sized + 'static;
    fn from_service(service: Arc<Self::Service>) -> Self;
}

impl<S: ?Sized + 'static> Injectable for Arc<S> {
    type Service = S;

    fn from_service(service: Self) -> Self {
        service
    }
}

/// Finds a field's service before its struct is read, since serde's defaults cannot fail.
pub fn require<F: Injectable, E: serde::de::Error>(field: &str) -> Result<(), E> {
    if resolved::<F>().is_some() {
        return Ok(());
    }
    let services = scope::with(|scope| scope.services.clone());
    let Some(service) = services.and_then(|services| services.get::<F::Service>()) else {
        let message = format!(
            "field `{field}` needs the service `{}`; give one to `.provide(..)` on the builder",
            type_name::<F::Service>()
        );
        return Err(E::custom(scope::fail(NormalizeErrorKind::MissingService, message)));
    };
    let supply: Supply<F> = Box::new(move || F::from_service(Arc::clone(&service)));
    scope::with(|scope| scope.resolved.push(Box::new(supply)));
    Ok(())
}

type Supply<F> = Box<dyn Fn() -> F>;

/// The service that [`require`] found. It has no bound, which would repeat that one's message.
pub fn injected<F: 'static>() -> F {
    resolved().expect("generated code calls `require` before it reads a struct with this field")
}

fn resolved<F: 'static>() -> Option<F> {
    scope::with(|scope| {
        scope.resolved.iter().find_map(|supply| supply.downcast_ref::<Supply<F>>()).map(|supply| supply())
    })
}
