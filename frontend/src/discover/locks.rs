//! Putting the instructions that take and give back words together into locks, and judging whether each
//! follows a protocol that a commit can follow too.

use super::records;
use crate::board::SharedBoard;
use crate::described::{self, Code, Description, Protocol};
use crate::names::{Module, Names};
use serde::Serialize;
use sle_abi::discover::{Form, Give, Take};
use sle_abi::journal::Place;
use sle_profiler::profile::Site;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Serialize)]
pub struct Lock {
    /// The commonest of each kind.
    pub acquire: Site,
    pub release: Site,
    pub acquires: Vec<Site>,
    pub releases: Vec<Site>,
    pub protocol: Protocol,
    verified: bool,
    /// Why not.
    pub obstacle: Option<String>,
    pub acquisitions: u64,
}

/// Instructions that take the same words, or that share one that gives them back.
pub struct Group {
    /// A place in their module.
    module: Place,
    description: Description,
    obstacle: Option<String>,
    acquisitions: u64,
}

type Takes<'a> = Vec<(Place, &'a Take)>;
type Gives<'a> = Vec<(Place, &'a Give)>;

/// The offsets of these places, each once, in their order.
fn offsets(places: impl Iterator<Item = Place>) -> Vec<u64> {
    let mut seen = BTreeSet::new();
    places.map(Place::offset).filter(|&offset| seen.insert(offset)).collect()
}

fn protocol_of(takes: &Takes, gives: &Gives) -> Protocol {
    let total = |count: fn(&Give) -> u64| gives.iter().map(|(_, give)| count(give)).fold(0, u64::saturating_add);
    let (marked, woken) = (total(|give| give.marked.get()), total(|give| give.woken.get()));
    let (first, all_are) = (takes[0].1, |forms: &[Form]| {
        gives.iter().all(|(_, give)| forms.iter().any(|&form| form as u64 == give.form.get()))
    });
    match first.turn_size.get() {
        1.. => Protocol::Ticket,
        // A run may end between a release and its call to wake a waiter.
        _ if woken > 0 && woken + 1 >= marked && all_are(&[Form::Exchange]) && first.size.get() == 4 => Protocol::Futex,
        _ if marked == 0 && all_are(&[Form::Plain, Form::Exchange]) => Protocol::Spin,
        _ => Protocol::Other,
    }
}

/// What the run leaves in doubt about the lock, if anything.
fn doubt(description: &Description, takes: &Takes) -> Option<&'static str> {
    let is_steady = |(_, take): &(Place, &Take)| take.other_free.get() == 0 && take.other_held.get() == 0;
    match description.protocol {
        Protocol::Ticket => Some("a commit cannot take a ticket lock without queueing"),
        Protocol::Other | Protocol::Functions => Some("its waiters are woken in a way that is not known"),
        _ if !takes.iter().all(is_steady) => Some("its word does not always hold the same values"),
        Protocol::Spin if !description.slow_acquire.is_empty() => Some("its word does not always hold the same values"),
        _ if takes.iter().all(|(_, take)| take.waits.get() == 0) => Some("no thread was seen to wait for it"),
        _ => None,
    }
}

fn group(mut takes: Takes, mut gives: Gives, code: Option<&Code>) -> Group {
    takes.sort_by_key(|(_, take)| (take.held.get() != take.free.get() ^ 1, Reverse(take.pairs.get())));
    gives.sort_by_key(|(_, give)| Reverse(give.count.get()));
    let (module, first) = takes[0];
    let sites = |fast: bool| {
        offsets(takes.iter().filter(|(_, take)| (take.held.get() == first.held.get()) == fast).map(|&(place, _)| place))
    };
    let mut description = Description {
        protocol: protocol_of(&takes, &gives),
        verified: true,
        size: first.size.get() as u8,
        free: first.free.get(),
        held: first.held.get(),
        acquire: sites(true),
        slow_acquire: sites(false),
        release: offsets(gives.iter().map(|&(place, _)| place)),
        turn: first.turn.get() as i32,
        turn_size: first.turn_size.get() as u8,
        returns: None,
    };
    let examined = || {
        code.map_or(Some("its file cannot be read".to_owned()), |code| described::why_not_elided(code, &description))
    };
    let obstacle = doubt(&description, &takes).map(str::to_owned).or_else(examined);
    description.verified = obstacle.is_none();
    let acquisitions = takes.iter().map(|(_, take)| take.pairs.get()).fold(0, u64::saturating_add);
    Group { module, description, obstacle, acquisitions }
}

/// The locks of the run, the most used first.
pub fn groups(board: &SharedBoard, names: &Names) -> Vec<Group> {
    let place = |word: u64| names.canonical(Place(word));
    let is_candidate = |take: &&Take| take.pairs.get() != 0 && take.other_free.get() == 0;
    let mut takes: Takes =
        records::<Take>(board).filter(is_candidate).map(|take| (place(take.site.get()), take)).collect();
    let gives: Vec<(Place, Place, &Give)> =
        records::<Give>(board).map(|give| (place(give.take.get()), place(give.site.get()), give)).collect();
    let (mut groups, mut codes) = (Vec::new(), BTreeMap::new());
    while let Some(seed) = takes.iter().position(|(_, take)| take.is_lock()) {
        let mut own = vec![takes.swap_remove(seed)];
        let (module, shape) = (own[0].0, |take: &Take| (take.size.get(), take.free.get(), take.turn.get()));
        let releases = loop {
            let is_own = |site: Place| own.iter().any(|&(other, _)| other == site);
            let gives_own = gives.iter().filter(|&&(take, site, _)| is_own(take) && site.module() == module.module());
            let releases: Gives = gives_own.map(|&(_, site, give)| (site, give)).collect();
            let shares_release = |site: Place| {
                gives.iter().any(|&(take, give, _)| take == site && releases.iter().any(|&(own, _)| own == give))
            };
            let shares_words = |site: Place, take: &Take| {
                is_own(place(take.kin.get())) || own.iter().any(|(_, other)| place(other.kin.get()) == site)
            };
            let belongs = |&mut (site, take): &mut (Place, &Take)| {
                site.module() == module.module()
                    && shape(take) == shape(own[0].1)
                    && (shares_release(site) || shares_words(site, take))
            };
            let more: Takes = takes.extract_if(.., belongs).collect();
            if more.is_empty() {
                break releases;
            }
            own.extend(more);
        };
        let code = codes.entry(module.module()).or_insert_with(|| Code::of(names.module(module)?.bytes()?).ok());
        groups.extend((!releases.is_empty()).then(|| group(own, releases, code.as_ref())));
    }
    groups.sort_by_key(|group| Reverse(group.acquisitions));
    groups
}

impl Group {
    fn site(&self, names: &Names, offset: u64) -> Site {
        names.site(Place::new(self.module.module(), offset))
    }

    pub fn report(&self, names: &Names) -> Lock {
        let Description { protocol, verified, acquire, slow_acquire, release, .. } = &self.description;
        let acquires: Vec<Site> = acquire.iter().chain(slow_acquire).map(|&offset| self.site(names, offset)).collect();
        let releases: Vec<Site> = release.iter().map(|&offset| self.site(names, offset)).collect();
        Lock {
            acquire: acquires[0].clone(),
            release: releases[0].clone(),
            acquires,
            releases,
            protocol: *protocol,
            verified: *verified,
            obstacle: self.obstacle.clone(),
            acquisitions: self.acquisitions,
        }
    }
}

/// The description file for the program that has the most used lock, if there is one.
pub fn description(groups: &[Group], names: &Names) -> Option<String> {
    let identified = |module: &Module| Some((module.path.display().to_string(), described::build_id(module.bytes()?)?));
    let identity = names.module(groups.first()?.module)?.program;
    let program = identified(names.program(identity)?)?;
    let mut text = described::write_head(&program);
    for group in groups {
        let Some(module) = names.module(group.module).filter(|module| module.program == identity) else { continue };
        let Some(file) = identified(module) else { continue };
        let remark = |offset: u64| group.site(names, offset).to_string();
        text += &described::write_lock(
            &group.description,
            Some(&file).filter(|file| **file != program),
            group.obstacle.as_deref(),
            remark,
        );
    }
    Some(text)
}
