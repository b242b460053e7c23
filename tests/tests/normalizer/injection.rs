use std::sync::Arc;

use eventstore::{
    AnyValue, Container, NormalizeErrorKind, Normalizer, ServiceRequest, event, json, normalize,
};

use crate::{failure, marked, normalizer};

struct Printer(usize);

trait Greeter: Send + Sync {
    fn greet(&self) -> &'static str;
}

impl Greeter for Printer {
    fn greet(&self) -> &'static str {
        "hello"
    }
}

#[normalize(name = "page")]
struct Page {
    number: u8,
    #[normalize(inject)]
    printer: Arc<Printer>,
}

#[event(stream = "book", name = "bound")]
struct Bound {
    pages: Vec<Page>,
    #[normalize(inject)]
    greeter: Arc<dyn Greeter>,
}

const BOUND: &str = r#"{"pages": [{"number": 1}, {"number": 2, "printer": "ignored"}]}"#;

#[test]
fn an_injected_field_is_never_stored_and_is_filled_also_nested() {
    let greeter: Arc<dyn Greeter> = Arc::new(Printer(0));
    let normalizer = Normalizer::builder().provide(Printer(7)).provide(greeter).build().unwrap();
    let bound: Bound = normalizer.from_json(BOUND).unwrap();
    assert_eq!((bound.greeter.greet(), bound.pages[1].printer.0), ("hello", 7));

    let stored = normalizer.normalize(&bound.pages[0]).unwrap();
    assert_eq!(stored, marked("page", 1, json!({ "number": 1 })));
    assert_eq!(normalizer.denormalize::<AnyValue>(stored).unwrap().downcast::<Page>().unwrap().printer.0, 7);
}

struct App(Arc<Printer>);

impl Container for App {
    fn resolve(&self, request: &mut ServiceRequest) {
        request.offer(|| self.0.clone()).offer::<dyn Greeter>(|| self.0.clone());
    }
}

#[test]
fn each_of_many_threads_gets_its_own_containers_services() {
    std::thread::scope(|scope| {
        for id in 0..8 {
            scope.spawn(move || {
                let normalizer = Normalizer::builder().container(App(Arc::new(Printer(id)))).build().unwrap();
                for _ in 0..200 {
                    assert!(
                        normalizer
                            .from_json::<Bound>(BOUND)
                            .unwrap()
                            .pages
                            .iter()
                            .all(|page| page.printer.0 == id)
                    );
                }
            });
        }
    });
}

#[test]
fn a_missing_service_is_an_error_that_names_it() {
    let error = failure(
        normalizer().from_json::<Vec<Page>>(r#"[{"number": 1}]"#),
        &["$[0]", "`printer`", "injection::Printer", ".provide("],
    );
    assert_eq!(error.kind(), NormalizeErrorKind::MissingService);
    // Nor does one linger from an earlier read on this thread.
    Normalizer::builder().provide(Printer(1)).build().unwrap().from_json::<Page>(r#"{"number": 1}"#).unwrap();
    assert!(serde_json::from_str::<Page>(r#"{"number": 1}"#).is_err());
}
