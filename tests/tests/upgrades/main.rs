//! The library's earlier releases, formats 1 and 2, beside this one: what they wrote, and programs built from them.

mod exchange;
mod program;

/// Makes a test for each earlier release of async functions that take the release.
macro_rules! with_each_old_release {
    ($($test:ident),* $(,)?) => {
        with_each_old_release!(@one format_1, Format1, $($test)*);
        with_each_old_release!(@one format_2, Format2, $($test)*);
    };
    (@one $module:ident, $release:ident, $($test:ident)*) => {
        mod $module {
            $(async fn $test() {
                super::$test(crate::program::Release::$release).await;
            })*

            eventstore_tests::old_release_tests![$($test),*];
        }
    };
}

eventstore_tests::on_both_databases![
    service,
    fixtures,
    one_database,
    across_the_broker,
    migrating,
    every_feature
];
