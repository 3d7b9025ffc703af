//! Why an attempt at a section was abandoned.

macro_rules! reasons {
    ($($variant:ident = $name:literal: $meaning:literal,)*) => {
        /// The cause of one abandoned attempt.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Abort { $(#[doc = $meaning] $variant,)* }

        impl Abort {
            /// Every reason, indexed by its discriminant.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The key under which statistics count this reason.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The reason in a few words, for people.
            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

reasons! {
    Conflict = "conflict": "data that another thread changed",
    LockBusy = "lock_busy": "another thread really holding the lock",
    LockUse = "lock_use": "a lock operation that only the real lock can answer",
    ConditionWait = "condition_wait": "a wait on a condition variable",
    SystemCall = "system_call": "a system call",
    Atomic = "atomic": "a locked instruction",
    Fence = "fence": "a memory fence",
    ClockRead = "clock_read": "a read of the clock",
    Fault = "fault": "a fault",
    LogFull = "log_full": "more accesses than the logs hold",
    StepBudget = "step_budget": "a section that ran too long",
    UnsupportedInstruction = "unsupported_instruction": "an instruction that cannot be undone",
    DynamicCode = "dynamic_code": "code that is generated or changes at run time",
    StackSwitch = "stack_switch": "a switch to another stack",
    AliasedMemory = "aliased_memory": "a store to memory that is mapped twice",
    Allocator = "allocator": "an allocation that failed, or too many of them",
    Signal = "signal": "a waiting signal",
    RuntimeFailure = "runtime_failure": "no room in the code cache, or no memory",
    Injected = "injected": "--inject-aborts",
}

impl Abort {
    /// Whether another speculative attempt can end differently.
    pub const fn is_transient(self) -> bool {
        matches!(self, Self::Conflict | Self::Injected)
    }

    /// Whether falling back for this reason says anything about the section itself.
    pub const fn blames_section(self) -> bool {
        !matches!(self, Self::LockBusy | Self::Signal | Self::Injected)
    }
}
