//! Each likely mistake gives one message, on the user's own token, that names the fix.
//!
//! After a change of wording, run this with `TRYBUILD=overwrite` and read the difference.

#[test]
fn mistakes_give_the_recorded_messages() {
    trybuild::TestCases::new().compile_fail("fail/*.rs");
}
