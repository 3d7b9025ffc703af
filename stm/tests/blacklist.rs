//! When the blacklist pauses a section, and for how long.
#![cfg(not(loom))]

mod support;

use sle_stm::blacklist::{Blacklist, FIRST_PAUSE, Key};
use support::in_time;

const KEY: Key = Key { site: 0x40_1000, lock: 0x60_2000 };

/// Blames `key` until it is paused: (how many fallbacks that took, the length of the pause).
fn next_pause(list: &Blacklist, key: Key, now: u64) -> (u64, u64) {
    let fallbacks = (1..1000).find(|_| list.blame(key, now)).expect("a pause");
    (fallbacks, list.record(key).expect("a record").until - now)
}

#[test]
fn pauses_double_up_to_a_limit() {
    in_time(|| {
        let list = Blacklist::default();
        assert_eq!(next_pause(&list, KEY, 0), (8, FIRST_PAUSE));
        for pause in 1..20 {
            let now = list.record(KEY).unwrap().until;
            assert_eq!(next_pause(&list, KEY, now), (2, FIRST_PAUSE << pause.min(11)));
        }
    });
}

#[test]
fn fallbacks_during_a_pause_do_not_lengthen_it() {
    in_time(|| {
        let list = Blacklist::default();
        assert!(list.condemn(KEY, 0));
        assert!((0..100).all(|_| !list.blame(KEY, FIRST_PAUSE - 1)));
        assert_eq!(list.record(KEY).unwrap().until, FIRST_PAUSE);
    });
}

#[test]
fn commits_clear_the_record() {
    in_time(|| {
        let list = Blacklist::default();
        next_pause(&list, KEY, 0);
        (0..16).for_each(|_| list.credit(KEY));
        assert_eq!(list.record(KEY), None);
        assert_eq!(next_pause(&list, KEY, FIRST_PAUSE), (8, FIRST_PAUSE));
    });
}

#[test]
fn one_fallback_in_three_is_tolerated_and_one_in_two_is_not() {
    in_time(|| {
        let is_ever_paused = |commits_between: u32| {
            let list = Blacklist::default();
            (0..1000).any(|now| {
                (0..commits_between).for_each(|_| list.credit(KEY));
                list.blame(KEY, now)
            })
        };
        assert!(!is_ever_paused(2) && is_ever_paused(1));
    });
}

#[test]
fn a_whole_site_takes_more_evidence() {
    in_time(|| assert_eq!(next_pause(&Blacklist::default(), Key::whole_site(KEY.site), 0), (128, FIRST_PAUSE)));
}

#[test]
fn a_crowd_neither_ends_a_pause_nor_shares_it() {
    in_time(|| {
        let list = Blacklist::default();
        list.condemn(KEY, 0);
        for other in (1..20_000).map(|n| Key { lock: KEY.lock + 64 * n, ..KEY }) {
            assert_eq!(list.record(other), None);
            assert!(!list.blame(other, 1));
        }
        assert_eq!(list.record(KEY).unwrap().until, FIRST_PAUSE);
    });
}
