//! What `sle-run discover` tells the runtime, and the records that it gets back.
//!
//! Records live in the journal and are kept up to date there, so they survive a crash.

use crate::journal::{Kind, Place};
use crate::recording::Gauge;
use core::sync::atomic::AtomicU64;

/// The user's choices.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Options {
    /// Two addresses merge if a thread touches them within this many accesses
    pub time: u32,
    /// and this many bytes of each other.
    pub distance: u32,
    /// A region ends once this many accesses have gone elsewhere.
    pub gap: u32,
    /// Whether an address that merges with nothing is an object too.
    pub islands: bool,
    /// Whether a thread goes on being analysed when it has long shown nothing new.
    pub every_access: bool,
}

/// A record of the journal that is nothing but words.
///
/// # Safety
/// It is `repr(C)`, and has only [`Gauge`]s.
pub unsafe trait Record: Sized + Sync + 'static {
    /// Its kind in the journal.
    const KIND: Kind;
    /// Its length there.
    const WORDS: usize = size_of::<Self>() / size_of::<AtomicU64>();

    /// The record that these words are, if they are as many as it has.
    fn in_words(words: &[AtomicU64]) -> Option<&Self> {
        // SAFETY: the implementer's promise.
        (words.len() == Self::WORDS).then(|| unsafe { &*words.as_ptr().cast() })
    }
}

macro_rules! records {
    ($($(#[$doc:meta])* $name:ident = $kind:ident { $($(#[$field_doc:meta])* $field:ident,)+ })+) => {$(
        $(#[$doc])*
        #[repr(C)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: Gauge,)+
        }

        // SAFETY: see above.
        unsafe impl Record for $name {
            const KIND: Kind = Kind::$kind;
        }
    )+};
}

records! {
    /// The regions that start at one instruction and end at another.
    Region = Region {
        /// The first access, as a [`Place`].
        start,
        /// The last.
        end,
        /// How many there have been.
        count,
        /// Those on objects that several threads touch.
        shared,
        /// Those that do more than one thing to words that are written while shared.
        suggested,
        /// Those that touch such a word for which no one lock has always been held.
        unprotected,
        /// Those that touch such a word with no lock at all.
        bare,
        /// Those that lie wholly inside real sections.
        inside,
        /// Those that lie wholly outside.
        outside,
        /// A word that it touches, as a [`Place`].
        variable,
        /// The call that allocated that word, likewise, or zero.
        allocation,
    }

    /// The real sections that start at one place.
    Section = Section {
        /// The return address of the lock call, or the end of the atomic instruction, as a [`Place`].
        site,
        /// Nonzero once more than one thread has taken one of its locks.
        is_shared,
        /// Those that touch no memory that is watched.
        empty,
        /// Those that one region on a shared object covers.
        full,
        /// Those that several such regions cover between them.
        overlapped,
        /// Those that such regions cover in part.
        partial,
        /// The rest.
        uncovered,
        /// Nonzero once a word that one of them touched first has come to be shared.
        shared_later,
    }

    /// An atomic instruction that has changed a word, as one that takes a lock does.
    Take = Take {
        /// The instruction, as a [`Place`].
        site,
        /// Its [`Form`].
        form,
        /// The size of the word.
        size,
        /// The word's value before, the first time that the thread went on to give it back.
        free,
        /// And after. For a ticket lock, what is added to the word.
        held,
        /// How often it has changed the word from that value, or from any until that was known.
        takes,
        /// How often the same thread then gave it back.
        pairs,
        /// Of those, how often it had touched other memory in between.
        busy,
        /// How often a thread gave back some other value than `free`.
        other_free,
        /// How often it left some other value than `held`.
        other_held,
        /// How often a thread was turned away, did nothing else, and then got in.
        waits,
        /// Nonzero once two threads have taken the same word here.
        is_shared,
        /// The `site` of another instruction that has taken one of the same words, or zero.
        kin,
        /// For a ticket lock, how far from the word its waiters look for their turn.
        turn,
        /// And the size of what they look at, or zero.
        turn_size,
    }

    /// An instruction that has given back what one [`Take`] took.
    Give = Give {
        /// The [`Take::site`].
        take,
        /// The instruction, as a [`Place`].
        site,
        /// Its [`Form`].
        form,
        /// How often it has.
        count,
        /// How often the word then held something other than the first thread to take it had left.
        marked,
        /// How often the thread's next system call woke a waiter on that word.
        woken,
    }
}

/// What an instruction does to a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Form {
    /// `xchg`
    Exchange,
    /// `cmpxchg`
    CompareExchange,
    /// Sets or clears some bits.
    Bits,
    /// Adds or subtracts.
    Sum,
    /// `xadd`
    FetchAdd,
    /// It is not atomic.
    Plain,
}

impl Form {
    /// Whether it changes the word whatever that holds.
    pub const fn is_sum(self) -> bool {
        matches!(self, Self::Sum | Self::FetchAdd)
    }

    /// Every form, indexed by its discriminant.
    pub const ALL: [Self; 6] =
        [Self::Exchange, Self::CompareExchange, Self::Bits, Self::Sum, Self::FetchAdd, Self::Plain];
}

/// Where records go, and what knows how to name an address.
pub trait Ledger {
    /// A new record, of zeroes.
    fn keep<R: Record>(&self) -> &'static R;

    /// An address in a form that the frontend can name.
    fn place(&self, address: u64) -> Place;

    /// Whether `address` is in the static data of the program or of a library of its own.
    fn is_global(&self, address: u64) -> bool;
}

impl Take {
    /// Whether the instruction's behaviour so far is that of a lock's.
    ///
    /// The word must come back to one value, and mostly through the thread that took it. A count that
    /// goes up and down can do that too, and so can the top of a stack that is mostly empty. So a sum, or
    /// an instruction that leaves many values, must also have been seen to keep a thread out.
    pub fn is_lock(&self) -> bool {
        let (takes, pairs, waits) = (self.takes.get(), self.pairs.get(), self.waits.get());
        let is_sum = Form::ALL.get(self.form.get() as usize).is_some_and(|form| form.is_sum());
        let excludes = if is_sum {
            waits > 0 && pairs >= takes - takes / 10
        } else {
            waits > 0 || (self.is_shared.get() != 0 && self.other_held.get() == 0)
        };
        excludes && self.other_free.get() == 0 && self.busy.get() > 0 && pairs >= takes / 2
    }
}
