//! Watching the `Personal` values that come into being while an event is decoded.
//!
//! An upcaster may wrap a plain field in one, which no key protects. So a store first decodes such an event to learn
//! its subjects, and later decodes it with the erased ones left empty. Serde passes no context, so this is per thread.

#![cfg_attr(not(feature = "_store"), allow(dead_code, reason = "only a store watches"))]

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

enum Watch {
    Off,
    Noting(BTreeSet<String>),
    Erasing(Arc<BTreeSet<String>>),
}

thread_local! {
    static WATCH: RefCell<Watch> = const { RefCell::new(Watch::Off) };
}

/// Puts the outer watch back, also when an upcaster panics.
struct Restore(Watch);

impl Drop for Restore {
    fn drop(&mut self) {
        WATCH.with_borrow_mut(|watch| std::mem::swap(watch, &mut self.0));
    }
}

/// Whether a new `Personal` of this subject may keep its value.
pub(super) fn admits(subject: &str) -> bool {
    let ask = |watch: &RefCell<Watch>| match &mut *watch.borrow_mut() {
        Watch::Off => true,
        Watch::Noting(subjects) => {
            subjects.insert(subject.to_owned());
            true
        }
        Watch::Erasing(erased) => !erased.contains(subject),
    };
    WATCH.try_with(ask).unwrap_or(true)
}

/// The subjects of the values that `work` makes.
pub(crate) fn subjects_made_by(work: impl FnOnce()) -> BTreeSet<String> {
    let _restore = Restore(WATCH.replace(Watch::Noting(BTreeSet::new())));
    work();
    match WATCH.replace(Watch::Off) {
        Watch::Noting(subjects) => subjects,
        Watch::Off | Watch::Erasing(_) => BTreeSet::new(),
    }
}

/// Runs `work`, in which every value of these subjects is made erased.
pub(crate) fn with_erased<T>(erased: &Arc<BTreeSet<String>>, work: impl FnOnce() -> T) -> T {
    let _restore = Restore(WATCH.replace(Watch::Erasing(Arc::clone(erased))));
    work()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Personal;

    #[test]
    fn a_watch_ends_with_its_work_even_if_that_panics() {
        let erased = Arc::new(BTreeSet::from(["a".to_owned()]));
        let made = with_erased(&erased, || [Personal::new("a", 1), Personal::new("b", 2)]);
        assert_eq!(made.map(Personal::into_inner), [None, Some(2)]);
        assert!(std::panic::catch_unwind(|| with_erased(&erased, || panic!("in an upcaster"))).is_err());
        assert_eq!(Personal::new("a", 1).into_inner(), Some(1));
        assert_eq!(subjects_made_by(|| drop((Personal::new("a", 1), Personal::<u8>::erased("b")))), *erased);
    }
}
