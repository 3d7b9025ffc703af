//! How blocks get their tags, and what a transaction does with them.

use sle_stm::heap_tags::{BLOCK_BYTES, Finding, HeapTags, Origin, Tag};
use sle_stm::memory::{PAGE, span};
use sle_stm::pages::Site;
use sle_stm::transaction::Route;

use crate::barriers::Thread;
use crate::memory::{Array, BASE};
use crate::model::STACK_TOP;
use crate::support::in_time;

const SITE: u64 = 0x40_1234;
const SIZE: usize = 4 * PAGE;

/// Notes the block with this number, and returns a page that is wholly its own.
fn allocate(tags: &HeapTags, number: usize, size: usize) -> usize {
    tags.note(span((number + 1) * 64 * PAGE + 16, size), SITE);
    (number + 1) * 64 * PAGE + PAGE
}

fn tag(tags: &HeapTags, page: usize) -> Option<Tag> {
    tags.block_at(page).map(|block| block.tag)
}

#[test]
fn a_tag_belongs_to_one_site_and_size() {
    in_time(|| {
        let tags = Array::new(true).tags;
        let [first, second, larger] = [(0, SIZE), (1, SIZE), (2, 2 * SIZE)].map(|(at, size)| allocate(&tags, at, size));
        assert_eq!(tags.block_at(first).unwrap().pages, span(first - PAGE, SIZE + PAGE));
        assert_eq!(tags.learn(first, Finding::Dense), Some(Origin { site: SITE, pages: 4 }));
        assert_eq!(tags.learn(second, Finding::Dense), None);
        assert_eq!([tag(&tags, second), tag(&tags, larger)], [Some(Tag::Dense), Some(Tag::Unknown)]);
        tags.learn(second, Finding::TooMany);
        assert_eq!(tag(&tags, first), Some(Tag::Unknown));
        for size in [BLOCK_BYTES.start() - 1, BLOCK_BYTES.end() + 1] {
            assert_eq!(tag(&tags, allocate(&tags, 3, size)), None);
        }
    });
}

#[test]
fn several_contested_blocks_make_a_site_shared_for_a_while() {
    in_time(|| {
        let tags = Array::new(true).tags;
        let pages: [usize; 5] = std::array::from_fn(|number| allocate(&tags, number, SIZE));
        for page in [pages[0]; 9].into_iter().chain(pages.map(|page| page - PAGE)) {
            tags.learn(page, Finding::Changed);
        }
        assert_eq!(tag(&tags, pages[4]), Some(Tag::Unknown), "one block, or the neighbours of many, decided");
        pages[1..4].iter().for_each(|&page| _ = tags.learn(page, Finding::Changed));
        let rest = (5..100).take_while(|&number| tag(&tags, allocate(&tags, number, SIZE)) == Some(Tag::Shared));
        assert_eq!(rest.count(), 16);
    });
}

#[test]
fn a_site_that_hops_within_a_block_comes_to_reach_all_of_it() {
    in_time(|| {
        let (start, site) = (BASE + 14 * PAGE, Site::index(0, true));
        for (is_noted, in_one_attempt) in [(true, true), (true, false), (false, true)] {
            let (mut thread, memory) = (Thread::new(), Array::new(true));
            is_noted.then(|| memory.tags.note(span(start, SIZE), SITE));
            for hop in 0..40 {
                (hop == 0 || !in_one_attempt).then(|| thread.transaction.begin(STACK_TOP));
                thread.transaction.route(site, span(start + hop % 4 * PAGE, 8), true, &memory);
            }
            let reached = [start, start + SIZE - 8].map(|address| thread.reached(site, address, 8).is_some());
            assert_eq!(reached, [is_noted && in_one_attempt; 2]);
            assert_eq!(thread.reached(site, start + SIZE - 7, 8), None);
        }
    });
}

#[test]
fn a_block_from_a_shared_site_is_not_copied() {
    in_time(|| {
        let (mut thread, memory) = (Thread::new(), Array::new(true));
        let blocks = [0, 3, 9, 12, 15].map(|page| BASE + page * PAGE);
        blocks.iter().for_each(|&block| memory.tags.note(span(block, 3 * PAGE), SITE));
        let routes = blocks.map(|block| {
            let (transaction, bytes) = (&mut thread.transaction, span(block + PAGE, 8));
            transaction.begin(STACK_TOP + 2 * PAGE);
            let route = (0..10).map(|_| transaction.route(0, bytes.clone(), false, &memory)).last().unwrap();
            memory.flip(bytes.start);
            assert_eq!(transaction.check_pages(|_| false, &memory).is_err(), route == Route::Copy);
            route
        });
        assert_eq!(routes, [Route::Copy, Route::Copy, Route::Copy, Route::Copy, Route::Logs]);
    });
}
