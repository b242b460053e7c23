//! The checker finds what it is there to find.

use eventstore_faults::checker::{Entry, History, Violations};

const CLEAN: Violations = Violations { lost: 0, doubled: 0, invented: 0, reordered: 0 };

fn entry(account: i64, number: i64, token: i64) -> Entry {
    Entry { account, number, cents: 5, token }
}

#[test]
fn it_finds_a_lost_a_doubled_a_swapped_and_a_rolled_back_effect() {
    let ledger @ [a1, a2, a3, b1] = [entry(1, 1, 11), entry(1, 2, 12), entry(1, 3, 13), entry(2, 1, 21)];
    let history = History { surviving: &ledger, abandoned: &[] };
    assert_eq!(history.check(&[a1, b1, a2, a3]), CLEAN);
    assert_eq!(history.check(&[a1, a3, b1]), Violations { lost: 1, ..CLEAN });
    assert_eq!(history.check(&[a1, a2, a2, a3, b1]), Violations { doubled: 1, ..CLEAN });
    assert_eq!(history.check(&[a1, a3, a2, b1]), Violations { reordered: 1, ..CLEAN });
    assert_eq!(history.check(&[a1, entry(1, 2, 99), a2, a3, b1]), Violations { invented: 1, ..CLEAN });
}

#[test]
fn an_undone_event_may_take_effect_once_and_in_the_order_of_its_own_ledger() {
    let [shared, old2, old3, new2, new3] =
        [(1, 1), (2, 2), (3, 3), (2, 4), (3, 5)].map(|(n, token)| entry(1, n, token));
    let history = History { surviving: &[shared, new2, new3], abandoned: &[vec![shared, old2, old3]] };
    assert_eq!(history.undone(), [old2, old3].into());

    assert_eq!(history.check(&[shared, old2, old3, new2, new3]), CLEAN);
    assert_eq!(history.check(&[shared, old3, new2, new3]), CLEAN);
    assert_eq!(history.check(&[shared, new2, new3]), CLEAN);

    // The new events were taken for duplicates of the undone ones.
    assert_eq!(history.check(&[shared, old2, old3]), Violations { lost: 2, ..CLEAN });
    // The whole stream was taken for a new one.
    assert_eq!(history.check(&[shared, old2, shared, new2, new3]), Violations { doubled: 1, ..CLEAN });
    assert_eq!(history.check(&[shared, old2, new2, old2, new3]), Violations { doubled: 1, ..CLEAN });
    assert_eq!(history.check(&[shared, old3, old2, new2, new3]), Violations { reordered: 1, ..CLEAN });
    assert_eq!(history.overtaken(&[shared, old3, old2, new2, new3]), [(2, 1)].into());
    assert_eq!(history.check(&[shared, old2, new3, new2]), Violations { reordered: 1, ..CLEAN });
    assert_eq!(history.check(&[old2, shared, new2, new3]), Violations { reordered: 1, ..CLEAN });
    assert_eq!(history.check(&[shared, entry(1, 2, 9), new2, new3]), Violations { invented: 1, ..CLEAN });
}
