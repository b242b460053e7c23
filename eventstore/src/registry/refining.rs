//! Whether a schema is being generated with all that the library can find out about a type.
//!
//! Snapshots and older programs go by the shapes that format 2 generated, so those must never change. Whatever has been
//! learned since appears only in a refined schema.

use std::cell::Cell;

use schemars::{Schema, json_schema};

thread_local! {
    static IS_REFINING: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn is_refining() -> bool {
    IS_REFINING.get()
}

/// Runs `generate` with refining on or off.
pub(crate) fn with_refining<R>(is_on: bool, generate: impl FnOnce() -> R) -> R {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            IS_REFINING.set(self.0);
        }
    }

    let _restore = Restore(IS_REFINING.replace(is_on));
    generate()
}

/// schemars keeps a length, a range or a pattern only on a schema of a type that it fits. They all fit this one.
pub(crate) fn unlimited() -> Schema {
    const INNER_LEVELS: usize = 8;
    let types = ["string", "array", "number"];
    (0..INNER_LEVELS)
        .fold(json_schema!({ "type": types }), |items, _| json_schema!({ "type": types, "items": items }))
}
