//! A transaction with its storage, used through the documented formats as translated code uses it.

use std::ptr::{self, with_exposed_provenance_mut};
use std::slice;

use sle_stm::memory::{Memory, span};
use sle_stm::mirror::{self, Mirror};
use sle_stm::pages::{Pages, Site};
use sle_stm::reads;
use sle_stm::transaction::{Route, Transaction};
use sle_stm::writes::{self, WriteLog};

use crate::memory::Array;
use crate::support::zeroed;

pub const READ_LOG_BYTES: usize = 256 * 1024;

/// The sum of two little-endian numbers of one size.
pub fn sum(a: &[u8], b: &[u8]) -> Vec<u8> {
    let value = |bytes: &[u8]| bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    value(a).wrapping_add(value(b)).to_le_bytes()[..a.len()].to_vec()
}

/// Whether translated code leaves an access to the host, for running over the end of the mirror.
pub fn wraps(address: usize, size: usize) -> bool {
    address % mirror::BYTES + size > mirror::BYTES
}

#[repr(C, align(64))]
struct Storage([u8; READ_LOG_BYTES], [u8; writes::CAPACITY]);

pub struct Thread {
    pub transaction: Box<Transaction>,
    storage: *mut Storage,
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: it came from a box, and the transaction that points into it is not used again.
        drop(unsafe { Box::from_raw(self.storage) });
    }
}

impl Thread {
    pub fn new() -> Self {
        // SAFETY: all zeroes is valid for both.
        let (mut transaction, storage) = unsafe { (zeroed::<Transaction>(), Box::into_raw(zeroed::<Storage>())) };
        // SAFETY: only the transaction uses the storage, which lives as long as it does.
        let Storage(reads, writes) = unsafe { &mut *storage };
        transaction.open(reads, writes);
        Self { transaction, storage }
    }

    /// The log storage at a cursor.
    fn room(&mut self, cursor: usize, size: usize) -> &mut [u8] {
        assert!(self.storage.addr() <= cursor && cursor + size <= self.storage.addr() + size_of::<Storage>());
        // SAFETY: the bytes are in the storage, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.storage.cast::<u8>().with_addr(cursor), size) }
    }

    /// The bytes at this offset in the write log.
    fn part(&mut self, offset: usize, size: usize) -> &mut [u8] {
        assert!(offset + size <= size_of::<WriteLog>());
        // SAFETY: the offsets that the log publishes are those of plain numbers in it.
        unsafe { slice::from_raw_parts_mut(ptr::from_mut(&mut self.transaction.writes).cast::<u8>().add(offset), size) }
    }

    fn marks(&mut self, address: usize, size: usize) -> &mut [u8] {
        self.part(WriteLog::MIRROR + Mirror::MARKS + address % mirror::BYTES, size)
    }

    fn mirrored(&mut self, address: usize, size: usize) -> &mut [u8] {
        self.part(WriteLog::MIRROR + Mirror::DATA + address % mirror::BYTES, size)
    }

    /// The tag of the line that holds `address`, and what it is while that line owns it.
    fn tag(&mut self, address: usize) -> (&mut [u8], usize) {
        let slot = address % mirror::BYTES / mirror::LINE;
        (self.part(WriteLog::MIRROR + Mirror::TAGS + 8 * slot, 8), address | (mirror::LINE - 1))
    }

    fn has_own_marks(&mut self, address: usize, size: usize) -> bool {
        let is_own = |(tag, own): (&mut [u8], usize)| tag == own.to_le_bytes() || tag == [0; 8];
        !wraps(address, size) && is_own(self.tag(address)) && is_own(self.tag(address + size - 1))
    }

    /// The mirror's data for these bytes, if they all have this mark.
    fn forwarded(&mut self, address: usize, size: usize, mark: u8) -> Option<Vec<u8>> {
        let is_there =
            self.has_own_marks(address, size) && self.marks(address, size).iter().all(|&found| found == mark);
        is_there.then(|| self.mirrored(address, size).to_vec())
    }

    /// Where the copy of these bytes is, if `site` reaches them.
    pub fn reached(&self, site: usize, address: usize, size: usize) -> Option<usize> {
        let pages = ptr::from_ref(&self.transaction.pages).cast::<usize>();
        // SAFETY: the offsets are those of words of a site.
        let [start, limit, copy, shift] = [Site::START, Site::limit(size), Site::COPY, Site::SHIFT]
            .map(|field| unsafe { *pages.byte_add(Pages::site(site) + field) });
        let offset = Some(address.wrapping_sub(start)).filter(|&offset| offset < limit)?;
        assert_eq!(copy + offset, address.wrapping_add(shift));
        Some(copy + offset)
    }

    /// The bytes of a page copy that `site` reaches, or those at a distance from them.
    fn copy(&mut self, site: usize, address: usize, size: usize, distance: i64) -> &mut [u8] {
        let copy = self.reached(site, address, size).unwrap().wrapping_add_signed(distance as isize);
        // SAFETY: the bytes lie within the copies or their marks, which the transaction owns.
        unsafe { slice::from_raw_parts_mut(with_exposed_provenance_mut(copy), size) }
    }

    /// Asks as often as a dense loop would, if the access is in one or if copies exist.
    fn route(&mut self, dense: bool, address: usize, size: usize, writes: bool, memory: &Array) -> (Route, usize) {
        let site = Site::index(2 * u64::from(dense), writes);
        let times = if dense { 10 } else { usize::from(!self.transaction.pages.is_empty()) };
        let ask = |_, _| match self.reached(site, address, size) {
            Some(_) => Route::Copy,
            None => self.transaction.route(site, span(address, size), writes, memory),
        };
        ((0..times).fold(Route::Logs, ask), site)
    }

    pub fn load(&mut self, dense: bool, address: usize, size: usize, memory: &Array) -> Vec<u8> {
        let (route, site) = self.route(dense, address, size, false, memory);
        if route == Route::Copy {
            return self.copy(site, address, size, 0).to_vec();
        }
        if let Some(data) = self.forwarded(address, size, mirror::STORED).filter(|_| route == Route::Logs) {
            return data;
        }
        let mut data = memory.get(address, size);
        if route == Route::Split || self.marks(address, size).iter().any(|&mark| mark != 0) {
            self.transaction.read(address, &mut data, memory).unwrap();
            return data;
        }
        let cursor = self.transaction.reads.0.cursor();
        let entry = self.room(cursor, reads::entry_size(size));
        entry.fill(0);
        entry[..reads::VALUE].copy_from_slice(&address.to_le_bytes());
        entry[reads::TAG] = if size == 8 { 0 } else { size as u8 };
        entry[reads::VALUE..][..size].copy_from_slice(&data);
        self.transaction.reads.0.set_cursor(cursor + reads::entry_size(size));
        data
    }

    pub fn store(&mut self, dense: bool, address: usize, data: &[u8], memory: &Array) {
        let size = data.len();
        match self.route(dense, address, size, true, memory) {
            (Route::Copy, site) => {
                self.copy(site, address, size, Pages::WRITTEN).fill(!0);
                return self.copy(site, address, size, 0).copy_from_slice(data);
            }
            (Route::Split, _) => return self.transaction.write(address, data, memory).unwrap(),
            _ if self.transaction.private.takes_store(&span(address, size)) => return memory.store(address, data),
            _ if wraps(address, size) && size <= 8 => return self.transaction.store(address, data, memory).unwrap(),
            _ if wraps(address, size) => return self.transaction.write(address, data, memory).unwrap(),
            _ => {}
        }
        for (at, piece) in (address..).step_by(writes::WIDEST_ENTRY).zip(data.chunks(writes::WIDEST_ENTRY)) {
            self.append(at, piece, 0);
        }
    }

    /// Adds to at most a word without reading it, unless that cannot be done.
    pub fn add(&mut self, address: usize, amount: &[u8], memory: &Array) -> bool {
        let size = amount.len();
        let logged = self.route(false, address, size, true, memory).0 == Route::Logs
            && !self.transaction.private.takes_store(&span(address, size));
        let is_first = self.forwarded(address, size, 0).is_some();
        let before = if is_first { Some(vec![0; size]) } else { self.forwarded(address, size, size as u8) };
        let before = before.filter(|_| logged && address.is_multiple_of(size));
        before.map(|before| self.append(address, &sum(&before, amount), writes::ADDITION)).is_some()
    }

    fn append(&mut self, address: usize, data: &[u8], flags: u64) {
        let (size, cursor) = (data.len(), self.transaction.writes.tape.cursor());
        let entry = self.room(cursor, writes::DATA + size);
        entry[..writes::SIZE].copy_from_slice(&address.to_le_bytes());
        entry[writes::SIZE..writes::DATA].copy_from_slice(&(size as u64 | flags).to_le_bytes());
        entry[writes::DATA..].copy_from_slice(data);
        self.transaction.writes.tape.set_cursor(cursor + writes::ENTRY);
        let is_addition = flags == writes::ADDITION;
        self.part(WriteLog::HAS_ADDITIONS, 1)[0] |= u8::from(is_addition);
        let ends = [address, address + size - 1];
        let claim = |(tag, own): (&mut [u8], usize)| {
            if tag == [0; 8] {
                tag.copy_from_slice(&own.to_le_bytes());
            }
            tag == own.to_le_bytes()
        };
        if ends.iter().all(|&byte| claim(self.tag(byte))) {
            self.marks(address, size).fill(if is_addition { size as u8 } else { mirror::STORED });
            return self.mirrored(address, size).copy_from_slice(data);
        }
        // Any store may leave its slots for the log to explain. The second way is tested by running translated code.
        for byte in ends {
            let (tag, own) = self.tag(byte);
            tag.copy_from_slice(&(!own).to_le_bytes());
        }
        self.marks(address, size).iter_mut().for_each(|mark| *mark |= mirror::GUEST);
    }

    /// Appends the marker that strict order puts before a load.
    pub fn mark_site(&mut self, pc: usize) {
        let cursor = self.transaction.reads.0.cursor();
        let entry = self.room(cursor, reads::entry_size(8));
        entry[reads::TAG] = reads::SITE_TAG;
        entry[reads::VALUE..].copy_from_slice(&pc.to_le_bytes());
        self.transaction.reads.0.set_cursor(cursor + reads::entry_size(8));
    }
}
