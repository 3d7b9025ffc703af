//! `Blacklist`. Under loom it has two slots, so keys evict each other all the time.

use std::sync::Arc;

use loom::thread;
use sle_stm::blacklist::{Blacklist, Key};

use crate::check;

const INNOCENT: Key = Key { site: 0x1000, lock: 0x5000 };

/// Keys that share half of the innocent one, some of which must also share its slot.
fn culprits() -> impl Iterator<Item = Key> {
    (1..4).flat_map(|n| [Key { site: INNOCENT.site + n, ..INNOCENT }, Key { lock: INNOCENT.lock + 8 * n, ..INNOCENT }])
}

fn is_paused(list: &Blacklist, key: Key) -> bool {
    list.record(key).is_some_and(|record| record.until > 0 || record.pauses > 0)
}

#[test]
fn some_culprits_share_the_slot() {
    check(0, || {
        assert!(culprits().any(|culprit| {
            let list = Blacklist::default();
            list.blame(INNOCENT, 0);
            list.blame(culprit, 0);
            list.record(INNOCENT).is_none()
        }));
    });
}

#[test]
fn a_reader_never_sees_the_pause_of_the_key_that_evicts_it() {
    for culprit in culprits() {
        check(3, move || {
            let list = Arc::new(Blacklist::default());
            list.blame(INNOCENT, 0);
            let shared = list.clone();
            // Loom runs the spawned thread last, and only so does it try every mix of old and new fields.
            let reader = thread::spawn(move || is_paused(&shared, INNOCENT));
            assert!(list.condemn(culprit, 0));
            assert!(!reader.join().unwrap() && is_paused(&list, culprit));
        });
    }
}

#[test]
fn racing_reports_never_pause_the_wrong_key() {
    let reports: [fn(&Blacklist); 2] = [|list| assert!(!list.blame(INNOCENT, 0)), |list| list.credit(INNOCENT)];
    for (culprit, report) in culprits().flat_map(|culprit| reports.map(|report| (culprit, report))) {
        check(2, move || {
            let list = Arc::new(Blacklist::default());
            list.blame(INNOCENT, 0);
            let shared = list.clone();
            let other = thread::spawn(move || shared.condemn(culprit, 0));
            report(&list);
            let condemned = other.join().unwrap();
            assert!(!is_paused(&list, INNOCENT));
            assert_eq!(is_paused(&list, culprit), condemned);
        });
    }
}
