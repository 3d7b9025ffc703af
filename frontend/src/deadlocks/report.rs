//! Findings with their names, as text and as JSON.

use crate::report::Output;
use anyhow::Result;
use serde::Serialize;
use sle_profiler::profile::Site;
use std::fmt;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// Each thread waits for the next.
    Deadlock,
    /// Likewise, and the first was rolled back.
    #[serde(rename = "deadlock")]
    Recovered,
    /// Each thread took a lock that the next held at some other time.
    LockOrder,
    SelfDeadlock,
    /// The second thread, if there is one, held the lock.
    StrayUnlock,
    /// The first thread waited for the second.
    PriorityInversion,
    WriteRace,
    /// With `--pid`: a wait that is in no cycle that can be seen.
    Waiting,
}

/// A lock, and where a thread asked for it.
#[derive(Clone, Serialize)]
pub struct Lock {
    pub name: String,
    pub kind: &'static str,
    pub shared: bool,
    pub in_condition_wait: bool,
    pub site: Site,
}

#[derive(Clone, Serialize)]
pub struct Thread {
    pub id: u32,
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<String>,
    /// What the finding is about: mostly a lock that it waits for.
    pub wants: Lock,
    pub holds: Vec<Lock>,
    /// Innermost first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub stack: Vec<Site>,
}

#[derive(Serialize)]
pub struct Finding {
    pub kind: Kind,
    pub process: u32,
    /// How often it happened at these sites.
    pub times: u64,
    pub threads: Vec<Thread>,
}

impl fmt::Display for Lock {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}{}", self.kind, self.name, if self.shared { " for reading" } else { "" })?;
        if self.site != Site::default() {
            write!(
                f,
                " {} {}",
                if self.in_condition_wait { "back from a condition wait in" } else { "in" },
                self.site
            )?;
        }
        Ok(())
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (count, first) = (self.threads.len(), self.threads.first().map_or(0, |thread| thread.id));
        let verbs = match self.kind {
            Kind::Deadlock if count == 1 => write!(f, "deadlock of one thread with itself").map(|()| ["wants"; 2]),
            Kind::Deadlock => write!(f, "deadlock of {count} threads").map(|()| ["wants"; 2]),
            Kind::Recovered => write!(f, "recovered from a deadlock of {count} threads by rolling back thread {first}")
                .map(|()| ["wants"; 2]),
            Kind::LockOrder => {
                write!(f, "warning: lock-order inversion, which could hang another time").map(|()| ["took"; 2])
            }
            Kind::SelfDeadlock => {
                write!(f, "warning: self-deadlock, a wait for the thread's own lock").map(|()| ["wants"; 2])
            }
            Kind::StrayUnlock => write!(f, "warning: unlock without a lock").map(|()| ["unlocked", "had taken"]),
            Kind::PriorityInversion => write!(f, "warning: priority inversion").map(|()| ["waited for", "had taken"]),
            Kind::WriteRace => {
                write!(f, "warning: write-write race with a thread that had none of the section's locks")
                    .map(|()| ["wrote"; 2])
            }
            Kind::Waiting => write!(f, "a wait for a lock").map(|()| ["wants", "holds"]),
        }?;
        write!(f, " (process {})", self.process)?;
        for (position, thread) in self.threads.iter().enumerate() {
            let priority = thread.priority.as_ref().map(|priority| format!(", {priority}")).unwrap_or_default();
            write!(f, "\n  thread {} ({}{priority})", thread.id, thread.name)?;
            let holds = if self.kind == Kind::LockOrder { "held" } else { "holds" };
            thread.holds.iter().try_for_each(|lock| write!(f, "\n    {holds} {lock}"))?;
            write!(f, "\n    {} {}", verbs[position.min(1)], thread.wants)?;
            let callers = thread.stack.iter().skip_while(|&site| *site != thread.wants.site).skip(1);
            callers.into_iter().try_for_each(|site| write!(f, "\n      called from {site}"))?;
        }
        Ok(())
    }
}

#[derive(Serialize)]
struct Deadlock<'a> {
    #[serde(flatten)]
    finding: &'a Finding,
    recovered: bool,
}

#[derive(Serialize)]
struct Document<'a> {
    version: u32,
    deadlocks: Vec<Deadlock<'a>>,
    warnings: Vec<&'a Finding>,
}

/// Writes the JSON if it is wanted, and says whether there was a deadlock that was not recovered from.
pub fn conclude(findings: &[Finding], json: Option<Output>) -> Result<bool> {
    let (deadlocks, warnings): (Vec<_>, _) =
        findings.iter().partition(|it| matches!(it.kind, Kind::Deadlock | Kind::Recovered));
    let deadlocks =
        deadlocks.into_iter().map(|finding| Deadlock { finding, recovered: finding.kind == Kind::Recovered });
    let document = Document { version: 1, deadlocks: deadlocks.collect(), warnings };
    if let Some(output) = json {
        output.fill(|out| writeln!(out, "{}", serde_json::to_string_pretty(&document)?))?;
    }
    Ok(document.deadlocks.iter().any(|deadlock| !deadlock.recovered))
}
