//! Races in words. Names come from the program's files, so their control characters are escaped.

use super::race::{Access, Home, Lock, Memory, Race};
use sle_profiler::profile::Site;

fn thread_name(number: Option<u64>) -> String {
    match number {
        Some(0) => "the main thread".to_owned(),
        Some(number) => format!("thread {number}"),
        None => "a thread that has ended".to_owned(),
    }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// What the race is on.
pub fn subject(memory: &Memory) -> String {
    match &memory.home {
        Home::Global { description, .. } => description.clone(),
        Home::Heap { offset, size, .. } => format!("offset {offset} of a heap block of {}", counted(*size, "byte")),
        Home::Stack { thread } => format!("{:#x}, on the stack of {}", memory.address, thread_name(Some(*thread))),
        Home::Other => format!("{:#x}", memory.address),
    }
}

/// Who did what, under which locks.
pub fn deed(access: &Access) -> String {
    let held = |Lock { name, taken_at, shared }: &Lock| {
        let name = name.as_deref().unwrap_or("a lock");
        format!("{name}{} from {taken_at}", if *shared { " for reading" } else { "" })
    };
    let locks: Vec<String> = access.locks.iter().map(held).collect();
    let locks = if locks.is_empty() { "no lock".to_owned() } else { locks.join(" and ") };
    let size = access.size.map(|size| format!(" of {}", counted(size, "byte"))).unwrap_or_default();
    format!("{}{size} by {}, holding {locks}", access.access, thread_name(access.thread.number))
}

fn lines_of(number: usize, race: &Race) -> Vec<String> {
    let mut lines = vec![format!("sle-run: data race {number} on {}", subject(&race.memory))];
    let mut section = |title: String, stack: &[Site]| {
        if !stack.is_empty() {
            lines.push(format!("  {title}"));
            lines.extend(stack.iter().map(|site| format!("      {site}")));
        }
    };
    race.accesses().into_iter().for_each(|access| section(deed(access), &access.stack));
    if let Home::Heap { allocated_at, .. } = &race.memory.home {
        section("the block was allocated at".to_owned(), allocated_at);
    }
    for Access { thread, .. } in race.accesses() {
        section(format!("{} was created at", thread_name(thread.number)), &thread.created_at);
    }
    lines.push(String::new());
    lines
}

/// The whole report, which is empty if there is no race.
pub fn text(races: &[Race], suppressed: usize) -> String {
    let mut lines: Vec<String> = races.iter().zip(1..).flat_map(|(race, number)| lines_of(number, race)).collect();
    if !races.is_empty() {
        let others = if suppressed == 0 { String::new() } else { format!(", and {suppressed} suppressed") };
        lines.push(format!("sle-run: {} found{others}", counted(races.len() as u64, "data race")));
    }
    let shown = |letter: char| if letter.is_control() { letter.escape_default().to_string() } else { letter.into() };
    lines.iter().map(|line| line.chars().map(shown).collect::<String>() + "\n").collect()
}
