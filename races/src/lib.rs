//! The happens-before race detector, which knows nothing of machine code or processes.
#![no_std]
