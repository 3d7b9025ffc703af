//! The alternate signal stack that the application believes it has. The kernel only knows of ours.

use crate::frames::Stack;
use crate::whole::calls::{Outcome, SystemCall, failure};
use crate::whole::user;
use linux_raw_sys::errno::{EFAULT, EINVAL, ENOMEM, EPERM};
use linux_raw_sys::general as linux;

#[derive(Clone, Copy, Default)]
pub struct Alternate(Stack);

impl Alternate {
    /// Starts from what the kernel has reported.
    pub fn adopt(&mut self, reported: Stack) {
        self.0 = Stack { flags: reported.flags & !linux::SS_ONSTACK, ..reported };
    }

    /// What the kernel would have recorded.
    pub fn real(&self) -> Stack {
        if self.0.size == 0 { Stack::NONE } else { self.0 }
    }

    pub fn holds(&self, stack_pointer: u64) -> bool {
        self.0.holds(stack_pointer)
    }

    /// Whether the thread counts as being on it.
    pub fn is_in_use(&self, stack_pointer: u64) -> bool {
        self.0.flags & linux::SS_AUTODISARM == 0 && self.holds(stack_pointer)
    }

    /// A handler is starting.
    pub fn disarm(&mut self) {
        if self.0.flags & linux::SS_AUTODISARM != 0 {
            self.0 = Stack::NONE;
        }
    }

    pub fn set(&mut self, new: Stack, stack_pointer: u64) -> Result<(), u32> {
        self.0 = match new.flags & !linux::SS_AUTODISARM {
            _ if self.is_in_use(stack_pointer) => return Err(EPERM),
            linux::SS_DISABLE => Stack { start: 0, size: 0, ..new },
            0 | linux::SS_ONSTACK if new.size < linux::MINSIGSTKSZ.into() => return Err(ENOMEM),
            0 | linux::SS_ONSTACK => new,
            _ => return Err(EINVAL),
        };
        Ok(())
    }

    /// `sigaltstack`
    pub fn serve(&mut self, call: &SystemCall, stack_pointer: u64) -> Outcome {
        let [new, old, ..] = call.arguments;
        let state = match self.0.size {
            0 => linux::SS_DISABLE,
            _ if self.is_in_use(stack_pointer) => linux::SS_ONSTACK,
            _ => 0,
        };
        let present = [self.0.start, (state | self.0.flags & linux::SS_AUTODISARM).into(), self.0.size];
        // SAFETY: the structure is plain numbers.
        let mut set = || self.set(unsafe { user::read(new) }.ok_or(EFAULT)?, stack_pointer);
        let changed = if new == 0 { Ok(()) } else { set() };
        let reported = changed.and_then(|()| if old == 0 { Ok(()) } else { user::write(old, &present).ok_or(EFAULT) });
        reported.map_or_else(failure, |()| Ok(0))
    }
}
