//! The races that glibc has with itself on purpose, in a static program.
//!
//! There the runtime cannot tell the C library from the rest, but its symbols can. They are glibc's private
//! names, so one that has changed costs a report that should have been left out, and nothing worse.

use super::race::{Access, Race};

pub fn is_own(race: &Race) -> bool {
    const COPIES: [&str; 4] = ["__memcpy_", "__mempcpy_", "__memmove_", "__memset_"];
    const SEARCHES: [&str; 6] = ["__str", "__stp", "__mem", "__rawmem", "__wcs", "__wmem"];
    const ALLOCATOR: [&str; 5] = ["_int_", "__malloc_", "malloc_consolidate", "malloc_trim", "unlink_chunk"];
    const INTERNAL: [&str; 5] = ["_IO_", "_dl_", "_nl_", "__libc_", "__nptl_"];
    /// These look at a stream's lock before they take it.
    const STREAMS: &str = "clearerr fclose feof ferror fflush fgetc fgets flockfile fputc fputs fread fseek fseeko ftell \
        ftello funlockfile fwrite getc getchar getdelim perror putc putchar puts rewind setvbuf ungetc vfprintf \
        __vfprintf_internal __vfscanf_internal buffered_vfprintf";
    let starts = |access: &Access, starts: &[&str]| {
        let name = access.site.function.as_deref().filter(|_| access.site.file.is_none());
        name.is_some_and(|name| starts.iter().any(|start| name.starts_with(start)))
    };
    let overruns = |access: &Access| access.access == "read" && starts(access, &SEARCHES) && !starts(access, &COPIES);
    let is_internal = |access: &Access| {
        let is_stream = |name: &str| STREAMS.split(' ').any(|known| known == name);
        starts(access, &INTERNAL)
            || (access.site.file.is_none() && access.site.function.as_deref().is_some_and(is_stream))
    };
    race.accesses().into_iter().any(|access| overruns(access) || starts(access, &ALLOCATOR))
        || race.accesses().into_iter().all(is_internal)
}
