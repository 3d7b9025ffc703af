//! Findings as the runtime left them in the journal. A target may have scribbled on them.

use super::report::{Finding, Kind, Lock, Thread};
use crate::board::SharedBoard;
use crate::names::Names;
use sle_abi::catalogue::Family;
use sle_abi::deadlocks::{FINDING_WORDS, How, LOCK_WORDS, PARTY_WORDS, Priority, Topic};
use sle_abi::journal::{self, Place};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// One lock as a thread holds or wants it.
#[derive(Clone, Copy)]
pub struct Claim {
    pub lock: Place,
    pub site: Place,
    pub how: How,
    pub identity: u64,
}

#[derive(Clone)]
pub struct Party {
    pub thread: u32,
    pub name: [u64; 2],
    pub priority: Priority,
    pub subject: Claim,
    pub holds: Vec<Claim>,
}

pub struct Record {
    pub key: u64,
    pub times: u64,
    pub times_over: u64,
    pub topic: Topic,
    pub process: u32,
    /// There is at least one.
    pub parties: Vec<Party>,
}

/// The records whose topics are `wanted`, oldest first.
pub fn read(board: &SharedBoard, wanted: impl Fn(Topic) -> bool) -> impl Iterator<Item = Record> {
    board.journal().records(journal::Kind::Finding).filter_map(move |mut words| {
        let [key, times, times_over, topic, process] = take::<FINDING_WORDS>(&mut words)?;
        let topic = Topic::ALL.get(topic as usize).copied().filter(|&topic| wanted(topic))?;
        let parties: Vec<Party> = std::iter::from_fn(|| party(&mut words)).collect();
        (!parties.is_empty()).then_some(Record { key, times, times_over, topic, process: process as u32, parties })
    })
}

fn take<const N: usize>(words: &mut &[AtomicU64]) -> Option<[u64; N]> {
    let (first, rest) = words.split_first_chunk::<N>()?;
    *words = rest;
    Some(first.each_ref().map(|word| word.load(Relaxed)))
}

fn party(words: &mut &[AtomicU64]) -> Option<Party> {
    let [thread, first, second, priority, count] = take::<PARTY_WORDS>(words)?;
    let mut claims = (0..count).map_while(|_| take::<LOCK_WORDS>(words)).map(|[lock, site, how, identity]| Claim {
        lock: Place(lock),
        site: Place(site),
        how: How(how),
        identity,
    });
    let (subject, holds) = (claims.next()?, claims.collect());
    Some(Party { thread: thread as u32, name: [first, second], priority: Priority(priority), subject, holds })
}

fn describe(Priority(rank): Priority) -> Option<String> {
    Some(match rank {
        0 => return None,
        Priority::IDLE => "idle".into(),
        Priority::DEADLINE.. => "deadline".into(),
        Priority::REAL_TIME.. => format!("real-time {}", rank - Priority::REAL_TIME),
        _ => format!("nice {}", Priority::NORMAL as i64 - rank as i64),
    })
}

impl Record {
    pub fn named(&self, kind: Kind, names: &Names) -> Finding {
        let lock = |claim: &Claim| Lock {
            name: names.variable(claim.lock),
            kind: match Family::from_index(claim.how.0 as u8) {
                Some(family) if kind != Kind::WriteRace => family.name(),
                _ => "variable",
            },
            shared: claim.how.has(How::SHARED),
            in_condition_wait: claim.how.has(How::CONDITION),
            site: names.call_site(claim.site),
        };
        let thread = |party: &Party| {
            let name: Vec<u8> =
                party.name.iter().flat_map(|word| word.to_le_bytes()).take_while(|&byte| byte != 0).collect();
            Thread {
                id: party.thread,
                name: String::from_utf8_lossy(&name).replace(char::is_control, "?"),
                priority: describe(party.priority),
                wants: lock(&party.subject),
                holds: party.holds.iter().map(lock).collect(),
                stack: Vec::new(),
            }
        };
        Finding { kind, process: self.process, times: self.times, threads: self.parties.iter().map(thread).collect() }
    }
}
