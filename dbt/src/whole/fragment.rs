//! Translating one stretch.

use super::branches::Exits;
use super::context::Exit;
use super::guess::Guess;
use super::links::Link;
use super::operands::bit;
use super::sequence::Published;
use super::stretch::{Kind, Stretch};
use super::{Process, events, guard};
use crate::address::{AppAddr, CacheAddr, Origin};
use crate::asm::Label;
use crate::emitter::Emitter;
use crate::tool::{Events, Tool};
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;
use iced_x86::{ConditionCode, InstructionInfoFactory, Register};

/// A place in a fragment's main path where the application's state is exact. Until the next one, a
/// fault finds that state too, except that some registers are in the context.
#[derive(Clone, Copy)]
pub(super) struct Point {
    pub offset: u32,
    /// The next instruction's distance from the stretch's start.
    pub distance: u16,
    pub borrowed: u16,
    /// Whether other fragments may branch here.
    pub is_entry: bool,
}

/// A fragment that has yet to be put in the cache. Positions are offsets in its code.
pub(super) struct Draft {
    pub code: Vec<u8>,
    pub main_length: usize,
    pub extent: Range<u64>,
    pub volatile: bool,
    pub points: Vec<Point>,
    pub links: Box<[Link]>,
    pub doors: Box<[u32]>,
}

pub(super) struct Job<'a> {
    pub process: &'a dyn Process,
    pub tool: &'a dyn Tool,
    pub origin: Origin,
    pub base: CacheAddr,
    pub with_door: bool,
}

struct Builder<'a, 'e> {
    e: Emitter<'e>,
    process: &'a dyn Process,
    tool: &'a dyn Tool,
    events: Events,
    stretch: &'a Stretch,
    /// For each step that is a target, and for the others once they have been reached.
    labels: Vec<Label>,
    points: Vec<Point>,
    /// Each restartable sequence's descriptor and steps.
    published: Vec<(Published, Range<usize>)>,
}

impl Job<'_> {
    pub fn run(&self, exits: Exits, info: &mut InstructionInfoFactory) -> Option<Draft> {
        let (stretch, events) = (&Stretch::at(self.process, self.origin.pc), exits.events);
        let mut e = Emitter::new(info, self.process, self.origin, self.base);
        e.whole = Some(exits);
        let labels = (0..=stretch.steps.len()).map(|_| e.label()).collect();
        let points = Vec::with_capacity(stretch.steps.len());
        let mut builder = Builder {
            e,
            process: self.process,
            tool: self.tool,
            events,
            stretch,
            labels,
            points,
            published: Vec::new(),
        };
        if self.with_door {
            builder.e.door(self.origin.pc);
        }
        if !builder.dispatch() {
            builder.body();
        }
        let Builder { mut e, labels, points, published, .. } = builder;
        let (main_length, exits) = (e.main_length(), e.whole.take()?);
        let mut assembled = e.asm.finish()?;
        for (descriptor, steps) in published {
            let protected = assembled.offset(labels[steps.start + 2])..assembled.offset(labels[steps.end]);
            descriptor.complete(&mut assembled, self.base, protected);
        }
        let offset = |label: Label| assembled.offset(label) as u32;
        Some(Draft {
            links: exits
                .links
                .iter()
                .map(|link| Link::new(offset(link.end), link.is_far, offset(link.stub), link.target))
                .collect(),
            doors: exits.doors.iter().map(|&door| offset(door)).collect(),
            code: assembled.code,
            main_length,
            extent: stretch.extent(),
            volatile: stretch.volatile,
            points,
        })
    }
}

impl Builder<'_, '_> {
    /// Emits `code`, which says what it borrows, from a point before the current instruction.
    fn point(&mut self, is_entry: bool, code: impl FnOnce(&mut Self) -> u16) {
        let (offset, distance) = (self.e.main_length() as u32, (self.e.pc().0 - self.stretch.start.0) as u16);
        let borrowed = code(self);
        self.points.push(Point { offset, distance, borrowed, is_entry });
    }

    fn dispatch(&mut self) -> bool {
        let (mut dispatched, tool) = (false, self.tool);
        self.e.current = self.stretch.instructions[0];
        if self.events.contains(Events::VARIANTS) {
            self.e.live.flags = self.stretch.live_flags()[0];
            self.point(true, |this| this.e.with_scratch(|e| dispatched = tool.dispatch(e)));
        }
        dispatched
    }

    fn body(&mut self) {
        let (stretch, tool, wanted) = (self.stretch, self.tool, self.events);
        let is_watched = !(wanted - Events::VARIANTS).is_empty();
        let live = if is_watched || stretch.volatile { stretch.live_flags() } else { Vec::new() };
        let (mut sequence, mut spare) = (0..0, Register::None);
        for (index, instruction) in stretch.instructions.iter().enumerate() {
            self.e.bind(self.labels[index]);
            self.e.current = *instruction;
            if sequence.contains(&index) {
                self.point(false, |this| this.step(index, Some((spare, sequence.clone()))));
                // Just before the store, a register holds the address of our own descriptor.
                self.points.pop_if(|_| index == sequence.start + 1);
                continue;
            }
            let compares = stretch.volatile && guard::is_due(stretch, index, self.e.info);
            let mut is_entry =
                compares == stretch.volatile && (stretch.starts_block(index) || !wanted.contains(Events::BLOCKS));
            if compares || is_watched {
                (self.e.live.flags, self.e.live.flags_after) = (live[index], live[index + 1]);
                self.point(core::mem::take(&mut is_entry), |this| {
                    this.e.with_scratch(|e| {
                        compares.then(|| guard::compare(e, stretch, index));
                        events::announce(e, tool, wanted, stretch, index);
                    })
                });
            }
            let Some(opening) = stretch.sequences.iter().find(|sequence| sequence.first == index) else {
                self.point(is_entry, |this| this.step(index, None));
                if wanted.contains(Events::OUTCOMES) && stretch.steps[index].kind == Kind::Copied {
                    self.e.live.flags = live[index + 1];
                    self.e.with_scratch(|e| tool.after(e));
                }
                continue;
            };
            sequence = opening.steps(stretch);
            spare = self.e.spare_for(&stretch.instructions[sequence.clone()]);
            self.point(is_entry, |this| {
                this.published.push((opening.open(&mut this.e, instruction, spare), sequence.clone()));
                0
            });
        }
        self.e.bind(self.labels[stretch.steps.len()]);
        if let Some(pc) = stretch.continuation() {
            self.e.go_to(None, Origin { pc, variant: self.e.variant() });
        }
    }

    /// Emits the instruction at `index`, and returns the registers that it borrows. In a restartable
    /// sequence it is told what to borrow, and where the sequence is.
    fn step(&mut self, index: usize, sequence: Option<(Register, Range<usize>)>) -> u16 {
        let (instruction, step) = (&self.stretch.instructions[index], self.stretch.steps[index]);
        let (pc, back, variant) = (AppAddr(instruction.ip()), AppAddr(instruction.next_ip()), self.e.variant());
        let (spare, steady) = sequence.unzip();
        let steady = steady.unwrap_or_default();
        let callee = || self.tool.callee_variant(variant);
        match step.kind {
            Kind::Nothing => {}
            Kind::Copied => {
                return self.e.copy(instruction, self.stretch.bytes_of(pc.0..back.0), step.displacement.into(), spare);
            }
            Kind::Branch => self.branch(index, Some(instruction.condition_code()), steady),
            Kind::Jump => self.branch(index, None, steady),
            Kind::ShortBranch => {
                let not_taken = self.e.label();
                self.e.skip_if(instruction.code(), |asm| asm.jump(not_taken));
                self.branch(index, None, steady);
                self.e.bind(not_taken);
            }
            Kind::Transaction => {
                self.e.constant(Register::RAX, 0);
                self.branch(index, None, steady);
            }
            Kind::Call => {
                let target = Origin { pc: AppAddr(instruction.near_branch_target()), variant: callee() };
                self.e.call_out(back, |e| e.go_to(None, target));
            }
            Kind::IndirectCall | Kind::IndirectJump => {
                self.e.borrow_rcx();
                let (borrowed, guess) = (self.e.fetch_destination(instruction), Guess::at(self.process, instruction));
                let go = |e: &mut Emitter, variant: u8| match guess {
                    Some(guess) => guess.follow(e, variant),
                    None => e.jump_through_table(variant),
                };
                if step.kind.calls() {
                    self.e.call_out(back, |e| go(e, callee()))
                } else {
                    go(&mut self.e, variant)
                }
                return borrowed | bit(Register::RCX);
            }
            Kind::Return => self.e.go_back(if instruction.op_count() == 1 { instruction.immediate16() } else { 0 }),
            Kind::SystemCall => self.e.leave_at(pc, Exit::SystemCall),
            Kind::Refused => self.e.leave_at(pc, Exit::Refused),
        }
        0
    }

    /// A branch back is a link like any other, so that a loop can be made to leave a fragment that is
    /// no longer wanted. Those to `steady` steps are not.
    fn branch(&mut self, index: usize, condition: Option<ConditionCode>, steady: Range<usize>) {
        match self.stretch.inner_target(index) {
            Some(target) if target > index || steady.contains(&target) => self.e.branch(condition, self.labels[target]),
            _ => {
                let pc = AppAddr(self.stretch.instructions[index].near_branch_target());
                self.e.go_to(condition, Origin { pc, variant: self.e.variant() });
            }
        }
    }
}
