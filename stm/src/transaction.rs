//! One attempt's view of memory: its logs, its page copies and its private memory together.
//!
//! Translated code does the common cases of [`Transaction::read`] and [`Transaction::write`]
//! inline, and calls them for the rest. Both must sort an address the same way: a page copy if
//! there is one, else in place if it is private, else the logs.

use crate::abort::Abort;
use crate::memory::{Memory, PAGE, Tape, aligned_pieces, overlap, span, within, word_of};
use crate::pages::{Pages, page_of};
use crate::private::Private;
use crate::reads::{Mismatch, ReadLog};
use crate::writes::{WIDEST, WriteLog};
use core::ops::Range;

/// The bytes below a stack pointer that are taken to belong to its stack. Lazy binding and signal
/// delivery both use more.
pub const STACK_SLACK: usize = 1024;

/// How an access that missed its site's page copy should proceed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Route {
    /// The site now points at a copy.
    Copy,
    /// No copy is involved.
    Logs,
    /// It crosses the edge of a copy, so only [`Transaction::read`] or `write` can do it.
    Split,
    /// The write log is full, and the attempt must end.
    Full,
}

/// See the module's documentation. All zeroes is a valid value, to be followed by [`Self::open`].
#[repr(C)]
pub struct Transaction {
    /// Memory that is changed in place.
    pub private: Private,
    /// The shared loads.
    pub reads: ReadLog,
    /// The shared stores.
    pub writes: WriteLog,
    /// The page copies.
    pub pages: Pages,
}

impl Transaction {
    /// Gives the logs their storage.
    pub fn open(&mut self, reads: &'static mut [u8], writes: &'static mut [u8]) {
        self.reads = ReadLog(Tape::new(reads));
        self.writes.open(writes);
    }

    /// Starts an attempt whose frames will lie below `stack_top`.
    #[inline(always)]
    pub fn begin(&mut self, stack_top: usize) {
        self.reads.0.rewind();
        self.writes.clear();
        self.pages.clear();
        self.private.forget_blocks();
        self.private.set_stack(stack_top.saturating_sub(STACK_SLACK)..stack_top);
    }

    /// Loads `size` bytes, which is 1, 2, 4 or 8.
    pub fn load(&mut self, address: usize, size: usize, memory: &impl Memory) -> Result<u64, Abort> {
        let bytes = span(address, size);
        if !self.pages.is_empty() {
            if page_of(address) != page_of(bytes.end - 1) {
                return bytes.rev().try_fold(0, |value, byte| Ok(value << 8 | self.load(byte, 1, memory)?));
            }
            if let Some(copy) = self.pages.find(address) {
                return Ok(word_of(&self.pages.bytes(copy)[address % PAGE..][..size]));
            }
        }
        let (mut buffered, mut mask) = (0, 0);
        if self.writes.may_hold(&bytes) {
            self.settle(&bytes, memory)?;
            (buffered, mask) = self.writes.lookup(address, size);
        }
        if mask.count_ones() as usize == 8 * size {
            return Ok(buffered);
        }
        Ok(self.load_underneath(address, size, memory)? & !mask | buffered)
    }

    /// What memory itself holds, logged if another thread could change it.
    #[inline(always)]
    fn load_underneath(&mut self, address: usize, size: usize, memory: &impl Memory) -> Result<u64, Abort> {
        let value = memory.load(address, size);
        if memory.faulted() {
            return Err(Abort::Fault);
        }
        if !within(&span(address, size), &self.private.stack()) {
            self.reads.push(address, size, value)?;
        }
        Ok(value)
    }

    /// Makes ordinary stores of the additions to `bytes`, which then depend on memory after all.
    fn settle(&mut self, bytes: &Range<usize>, memory: &impl Memory) -> Result<(), Abort> {
        self.writes.settle(bytes, |address, size| {
            let value = memory.load(address, size);
            if memory.faulted() { Err(Abort::Fault) } else { self.reads.push(address, size, value).map(|()| value) }
        })
    }

    /// Loads a word that is most likely in the section's own frames.
    #[inline(always)]
    pub fn load_from_stack(&mut self, address: usize, memory: &impl Memory) -> Result<u64, Abort> {
        if !within(&span(address, 8), &self.private.stack()) {
            return self.load(address, 8, memory);
        }
        let value = memory.load(address, 8);
        if memory.faulted() { Err(Abort::Fault) } else { Ok(value) }
    }

    /// Stores at most eight bytes.
    pub fn store(&mut self, address: usize, data: &[u8], memory: &impl Memory) -> Result<(), Abort> {
        let bytes = span(address, data.len());
        if !self.pages.is_empty() {
            let (first, last) = (self.writable_copy(address, memory), self.writable_copy(bytes.end - 1, memory));
            if first != last {
                return bytes.zip(data).try_for_each(|(byte, data)| self.store(byte, &[*data], memory));
            }
            if let Some(copy) = first {
                self.pages.write(copy, address % PAGE, data);
                return Ok(());
            }
        }
        if !self.private.takes_store(&bytes) {
            return self.writes.push(address, data);
        }
        memory.probe(address);
        if memory.faulted() {
            return Err(Abort::Fault);
        }
        memory.store(address, data);
        Ok(())
    }

    /// Loads any number of bytes.
    pub fn read(&mut self, address: usize, data: &mut [u8], memory: &impl Memory) -> Result<(), Abort> {
        let bytes = checked_span(address, data.len())?;
        if data.len() <= WIDEST && self.pages.is_empty() && !self.writes.wants_index() {
            return self.read_vector(bytes, data, memory);
        }
        aligned_pieces(bytes).try_for_each(|(at, size)| {
            data[at - address..][..size].copy_from_slice(&self.load(at, size, memory)?.to_le_bytes()[..size]);
            Ok(())
        })
    }

    /// The same with one search of the log, and not one for each word.
    fn read_vector(&mut self, bytes: Range<usize>, data: &mut [u8], memory: &impl Memory) -> Result<(), Abort> {
        self.settle(&bytes, memory)?;
        let first = bytes.start & !7;
        let mut words = self.writes.lookup_words(first);
        for (at, size) in aligned_pieces(bytes.clone()) {
            let ((value, mask), shift) = (&mut words[(at - first) / 8], 8 * (at % 8));
            if (!*mask >> shift) << (64 - 8 * size) != 0 {
                *value |= self.load_underneath(at, size, memory)? << shift & !*mask;
            }
        }
        data.copy_from_slice(
            &words.map(|(value, _)| value.to_le_bytes()).as_flattened()[bytes.start - first..][..data.len()],
        );
        Ok(())
    }

    /// Stores any number of bytes, as aligned pieces.
    pub fn write(&mut self, address: usize, data: &[u8], memory: &impl Memory) -> Result<(), Abort> {
        aligned_pieces(checked_span(address, data.len())?)
            .try_for_each(|(at, size)| self.store(at, &data[at - address..][..size], memory))
    }

    /// The copy that takes a store to `address`. One that may not is retired.
    fn writable_copy(&mut self, address: usize, memory: &impl Memory) -> Option<usize> {
        let copy = self.pages.find(address)?;
        let allowed = self.pages.is_private(copy) || memory.may_be_private(page_of(address));
        if !allowed {
            self.pages.retire(copy);
        }
        allowed.then_some(copy)
    }

    /// Decides how `site` should access `bytes`, copying the page if that looks worth while.
    pub fn route(&mut self, site: usize, bytes: Range<usize>, writes: bool, memory: &impl Memory) -> Route {
        let (page, last) = (page_of(bytes.start), bytes.end - 1);
        if page != page_of(last) {
            let split = self.pages.find(page).or(self.pages.find(last)).is_some();
            return if split { Route::Split } else { Route::Logs };
        }
        let wanted = self.pages.find(page).is_none() && self.pages.wants_copy(site, page, memory);
        if wanted && self.copy_page(page, writes, memory).is_err() {
            return Route::Full;
        }
        let copy = if writes { self.writable_copy(page, memory) } else { self.pages.find(page) };
        let Some(copy) = copy else { return Route::Logs };
        if writes {
            self.pages.make_private(copy);
        }
        self.pages.fill_site(site, copy, writes);
        Route::Copy
    }

    /// Copies `page` if nothing stands in the way, moving its buffered stores into the copy.
    fn copy_page(&mut self, page: usize, writes: bool, memory: &impl Memory) -> Result<(), Abort> {
        let whole = span(page, PAGE);
        let buffered = self.writes.iter().map(|(at, data)| span(at, data.len())).filter(|bytes| overlap(bytes, &whole));
        let extent = buffered.reduce(|all, next| all.start.min(next.start)..all.end.max(next.end));
        if self.private.touches(&whole) || ((writes || extent.is_some()) && !memory.may_be_private(page)) {
            return Ok(());
        }
        self.settle(&extent.clone().unwrap_or_default(), memory)?;
        let copy = self.pages.copy(page, memory);
        let Some(extent) = extent else { return Ok(()) };
        // What a store puts beyond the page is buffered again, with its latest value.
        let beyond = || (extent.start..whole.start).chain(whole.end..extent.end);
        self.pages.has_reordered |= beyond().next().is_some();
        let mut kept = [0; 2 * WIDEST];
        beyond().zip(&mut kept).for_each(|(byte, value)| *value = self.writes.lookup(byte, 1).0 as u8);
        self.writes.drop_where(|at, data| {
            let inside = span(at, data.len()).zip(data).filter(|(byte, _)| whole.contains(byte));
            inside.map(|(byte, &value)| self.pages.write(copy, byte - page, &[value])).count() > 0
        });
        beyond().zip(kept).try_for_each(|(byte, value)| self.writes.push(byte, &[value]))
    }

    /// Notes a block that the section has just allocated.
    pub fn add_block(&mut self, block: Range<usize>) {
        if !self.pages.iter().any(|(page, _)| overlap(&page, &block)) {
            self.pages.forget(&block);
            self.private.add_block(block);
        }
    }

    /// Extends the private stack down to `bottom`. The attempt must have just been found
    /// consistent, for a doomed one could run off its stack.
    pub fn grow_stack(&mut self, bottom: usize, memory: &impl Memory) -> Result<(), Abort> {
        let stack = bottom..self.private.stack().end;
        if let Some((page, _)) = { self.pages.iter().find(|(page, _)| overlap(page, &stack)) } {
            self.pages.tag_shared(page.start);
            return Err(Abort::Conflict);
        }
        if self.writes.may_hold(&(bottom..self.private.stack().start)) {
            self.settle(&stack, memory)?;
            self.writes.drop_where(|at, data| {
                let ours = within(&span(at, data.len()), &stack);
                if ours {
                    memory.probe(at);
                }
                (ours && !memory.faulted()).then(|| memory.store(at, data)).is_some()
            });
        }
        self.pages.forget(&stack);
        self.private.set_stack(stack);
        if memory.faulted() { Err(Abort::Fault) } else { Ok(()) }
    }

    /// Forgets the stores to frames that the section has left, now that its stack pointer is `sp`.
    #[inline(always)]
    pub fn drop_dead_frames(&mut self, sp: usize) {
        if sp > self.private.stack().end && !self.writes.is_unused() {
            let dead = sp.saturating_sub(STACK_SLACK).max(self.private.stack().end)..sp;
            self.writes.drop_where(|at, data| within(&span(at, data.len()), &dead));
        }
    }

    /// Whether the section has buffered a store to any of `bytes`.
    #[inline(always)]
    pub fn has_stored_to(&self, bytes: &Range<usize>) -> bool {
        self.writes.may_hold(bytes) && self.has_store_where(&|stored| overlap(stored, bytes))
    }

    /// Whether a buffered store lies partly in private memory, where one made in place may have overtaken it.
    #[inline(always)]
    pub fn has_straddling_store(&self) -> bool {
        self.private.has_edge_where(|edge| self.writes.may_straddle(edge))
            && self.has_store_where(&|stored| self.private.is_straddled_by(stored))
    }

    #[cold]
    fn has_store_where(&self, holds: &dyn Fn(&Range<usize>) -> bool) -> bool {
        self.writes.iter().any(|(address, data)| holds(&span(address, data.len())))
    }

    /// Whether there is nothing to publish.
    #[inline(always)]
    pub fn is_read_only(&self) -> bool {
        (self.writes.is_unused() || self.writes.iter().next().is_none())
            && (self.pages.is_empty() || !self.pages.iter().any(|(_, written)| written))
    }

    /// Repeats the logged loads between two positions.
    #[inline(always)]
    pub fn replay(&self, positions: Range<usize>, lock: &Range<usize>, memory: &impl Memory) -> Result<(), Mismatch> {
        self.reads.replay(positions, lock, memory, |bytes| self.private.contains(bytes))
    }

    /// Checks the page copies. A page that changed, or that holds a lock, is tagged shared.
    #[inline(always)]
    pub fn check_pages(&mut self, is_lock: impl Fn(&Range<usize>) -> bool, memory: &impl Memory) -> Result<(), Abort> {
        if self.pages.is_empty() { Ok(()) } else { self.check_copies(is_lock, memory) }
    }

    #[inline(never)]
    fn check_copies(&mut self, is_lock: impl Fn(&Range<usize>) -> bool, memory: &impl Memory) -> Result<(), Abort> {
        let with_lock = self.pages.iter().find(|(page, _)| is_lock(page)).map(|(page, _)| page.start);
        with_lock.into_iter().for_each(|page| self.pages.tag_shared(page));
        if with_lock.is_none() && self.pages.check(memory) { Ok(()) } else { Err(Abort::Conflict) }
    }

    /// Tries whether every buffered store can be made. If not, `memory` has faulted.
    #[inline(always)]
    pub fn probe_stores(&self, memory: &impl Memory) {
        // A lock call has just written its return address there.
        self.writes.probe(self.private.stack().end.wrapping_sub(1), memory);
    }

    /// Publishes every store, or none if one of them would fault.
    #[inline]
    pub fn publish(&mut self, memory: &impl Memory) -> Result<(), Abort> {
        self.publish_in_steps(memory, |_| {})
    }

    /// The same, and shows `reach` the mark of each buffered store once all that came before it have
    /// been published. If a page copy has disturbed their order, it shows none.
    #[inline(always)]
    pub fn publish_in_steps(&mut self, memory: &impl Memory, mut reach: impl FnMut(usize)) -> Result<(), Abort> {
        self.probe_stores(memory);
        self.pages.iter().filter(|&(_, written)| written).for_each(|(page, _)| memory.probe(page.start));
        if memory.faulted() {
            return Err(Abort::Fault);
        }
        self.writes.settle(&(0..usize::MAX), |address, size| Ok(memory.load(address, size)))?;
        if !self.pages.is_empty() {
            self.pages.publish(memory);
        }
        let is_in_order = !self.pages.has_reordered;
        self.writes.write_back(memory, |mark| {
            if is_in_order {
                reach(mark);
            }
        });
        if self.pages.has_kept_copies() {
            self.writes.iter().for_each(|(address, data)| self.pages.forget(&span(address, data.len())));
        }
        Ok(())
    }
}

fn checked_span(address: usize, size: usize) -> Result<Range<usize>, Abort> {
    Ok(address..address.checked_add(size).ok_or(Abort::Fault)?)
}
