//! Compiles the examples in the README and the manual.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[doc = include_str!($path)]
        mod $name {}
    )*};
}

pages! {
    readme: "../../README.md",
    aggregates: "../../docs/aggregates.md",
    dashboard: "../../docs/dashboard.md",
    events: "../../docs/events.md",
    normalizer: "../../docs/normalizer.md",
    operations: "../../docs/operations.md",
    other_systems: "../../docs/other-systems.md",
    personal_data: "../../docs/personal-data.md",
    rabbitmq: "../../docs/rabbitmq.md",
    reactors: "../../docs/reactors.md",
    recipes: "../../docs/recipes.md",
    tutorial: "../../docs/tutorial.md",
    timers: "../../docs/timers.md",
    runbook: "../../docs/runbook.md",
    subscribers: "../../docs/subscribers.md",
}
