//! The hooked functions that are not locks. These run on the application's stack, possibly in a
//! signal handler or in a `vfork` child, and mostly just look before the real function runs.

use crate::entry::{Call, Next};
use crate::{aliases, allocation, engine, heap_tags, hooks, modules, section, signals, supervisor, thread};
use linux_raw_sys::general as linux;
use sle_abi::catalogue::{Allocation, Service};
use sle_abi::setup::Hook;
use sle_stm::memory::{PAGE, span};

/// A call for a block that is large enough to be tagged.
#[inline(never)]
pub fn allocate(kind: Allocation, call: &Call, hook: &Hook) -> Next {
    let (result, block) = allocation::call_natively(kind, hook, call.first_three());
    if let Some(block) = block {
        heap_tags::note(block.start as usize..block.end as usize, || call.return_address);
    }
    Next::Return(result)
}

#[inline(never)]
pub fn serve(service: Service, call: &Call, hook: &Hook) -> Next {
    let (service, arguments, raw) = match service {
        Service::RawSystemCall => match Service::of_system_call(call.arguments[0] as u32) {
            Some(service) => (service, &call.arguments[1..], true),
            None => return Next::Original,
        },
        _ => (service, &call.arguments[..], false),
    };
    let [first, second, third, fourth] = [0, 1, 2, 3].map(|argument| arguments[argument] as usize);
    let exec = |directory: usize, path: usize| {
        signals::settle_mask();
        supervisor::follow_exec(directory, path);
    };
    let distrust = || modules::distrust(span(first, second.checked_next_multiple_of(PAGE).unwrap_or(0)));
    match service {
        Service::SignalAction => {
            return Next::Return(signals::change_action(hook.original, raw, [first, second, third, fourth]));
        }
        Service::SignalStack => signals::settle_stack(),
        Service::SignalMask => signals::settle_mask(),
        Service::Spawn => {
            engine::owns_memory();
            signals::settle_mask();
            thread::disown_inherited();
        }
        Service::CreateThread => {
            thread::disown_inherited();
            // SAFETY: this is the application's own call.
            let create = || unsafe { hooks::call(hook.original, call.arguments) };
            return Next::Return(signals::with_true_mask(create));
        }
        Service::Remap => distrust(),
        Service::Move => {
            distrust();
            if !raw && aliases::concern_move(first, second) {
                return Next::Return(aliases::remap(call, hook));
            }
        }
        Service::MapSegment => return Next::Return(aliases::map_segment(call, hook)),
        Service::Map => {
            if fourth as u32 & linux::MAP_FIXED != 0 {
                distrust();
            }
            if !raw && aliases::shares_file(fourth as u32) {
                return Next::Return(aliases::map(call, hook));
            }
        }
        Service::Exec => exec(linux::AT_FDCWD as usize, first),
        Service::ExecAt => exec(first, second),
        Service::ExecDescriptor => exec(first, c"".as_ptr().expose_provenance()),
        Service::Loader => modules::follow_loader(),
        Service::WakeWaiter => section::hear_of_wake_up(first as u64),
        Service::RawSystemCall | Service::Sleep => {}
    }
    Next::Original
}
