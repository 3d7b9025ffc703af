//! Which programs gain privileges from `execve`. They would not under a tracer, so neither the
//! launcher nor the runtime has one of them followed.

use core::ffi::CStr;

/// The extended attribute that holds a file's capabilities.
pub const CAPABILITIES: &CStr = c"security.capability";

/// What matters about a program's file.
pub struct Program {
    /// Its `st_mode`.
    pub mode: u32,
    /// Its `st_gid`.
    pub group: u32,
    /// Whether it has [`CAPABILITIES`].
    pub has_capabilities: bool,
}

impl Program {
    /// Whether it may give a process with these effective ids another identity or more rights.
    pub const fn gains_privileges(&self, user: u32, group: u32) -> bool {
        const SET_USER: u32 = 0o4000;
        const SET_GROUP: u32 = 0o2000;
        self.mode & SET_USER != 0
            || (self.mode & SET_GROUP != 0 && self.group != group)
            || (self.has_capabilities && user != 0)
    }
}
