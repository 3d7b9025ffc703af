//! The driver's memory. It is at fixed addresses, below 2 GiB, so that every run computes the same
//! values and every form of addressing can reach it.

macro_rules! constants {
    ($($(#[$doc:meta])* $name:ident = $value:expr;)*) => {
        $($(#[$doc])* pub const $name: u64 = $value;)*

        /// The same constants as options for the C compiler.
        pub fn definitions() -> Vec<String> {
            vec![$(format!("-D{}={:#x}", stringify!($name), $name)),*]
        }
    };
}

constants! {
    PAGE = 4096;
    /// One mapping holds everything up to the end of `DATA`.
    ARENA = 0x7000_0000;
    /// The thread's own stack comes first, which fixes the base of `%fs`.
    THREAD_STACK_BYTES = 0x10_0000;
    /// The stack pointer at the calls that lock and unlock.
    STACK_TOP = ARENA + 2 * THREAD_STACK_BYTES;
    FRAME_BYTES = 512;
    /// The section's own frame, red zone included.
    FRAME = STACK_TOP - FRAME_BYTES;
    STACK_POINTER = FRAME + 128;
    /// The state that a section loads.
    BEFORE = STACK_TOP + 4 * PAGE;
    /// The state that it stores.
    AFTER = BEFORE + PAGE;
    /// Shared memory for operands. An inaccessible page follows it.
    DATA = AFTER + 2 * PAGE;
    DATA_BYTES = 2 * PAGE;

    // Offsets in a state.
    VECTORS = 0;
    GENERAL = VECTORS + 32 * 64;
    MASKS = GENERAL + 16 * 8;
    X87 = MASKS + 8 * 8;
    X87_CONTROL = X87 + 8 * 16;
    X87_STATUS = X87_CONTROL + 8;
    MXCSR = X87_STATUS + 8;
    FRAME_COPY = MXCSR + 8;
    /// The memory around the operand, as the section itself reads it back.
    WINDOW = FRAME_COPY + FRAME_BYTES;
    WINDOW_BYTES = 96;
    /// As `lahf` and `seto %al` leave them in `%ax`.
    FLAGS = WINDOW + WINDOW_BYTES;
    STATE_BYTES = FLAGS + 8;
}
