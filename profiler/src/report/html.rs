//! One self-contained page, which the scripts in `page/` draw from the profile embedded in it.
//!
//! Text from the profile enters the page only as JSON without a `<` in it, and the scripts put it
//! only into text nodes and attributes. The page's policy forbids every request.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use super::names;
use crate::profile::{Figures, Profile, Site};

const TEMPLATE: &str = include_str!("page/page.html");
const STYLE: &str = include_str!("page/page.css");
const SCRIPT: &str = concat!(
    include_str!("page/common.js"),
    include_str!("page/summary.js"),
    include_str!("page/detail.js"),
    include_str!("page/tables.js"),
    include_str!("page/chart.js"),
    include_str!("page/flame.js"),
    include_str!("page/timeline.js"),
    include_str!("page/main.js"),
);

/// The longest function name that the page shows where room is short.
const NAME_WIDTH: usize = 64;

#[derive(Serialize)]
struct Data<'a> {
    profile: &'a Profile,
    /// Pairs of a long function name and its short form.
    short_names: Vec<(&'a str, String)>,
}

/// Writes the page.
pub fn write(profile: &Profile, out: &mut dyn Write) -> io::Result<()> {
    let functions = sites(profile).filter_map(|site| site.function.as_deref());
    let long = functions.filter(|name| name.len() > NAME_WIDTH);
    let short_names: BTreeMap<_, _> = long.map(|name| (name, names::shorten(name, NAME_WIDTH))).collect();
    let data = serde_json::to_string(&Data { profile, short_names: short_names.into_iter().collect() })?;
    // The data goes in last, so that nothing in it is taken for a placeholder.
    let page = TEMPLATE.replace("/*STYLE*/", STYLE).replace("/*SCRIPT*/", SCRIPT);
    out.write_all(page.replace("/*DATA*/", &data.replace('<', "\\u003c")).as_bytes())?;
    out.flush()
}

fn sites(profile: &Profile) -> impl Iterator<Item = &Site> {
    let sections = profile.sections.iter().flat_map(|section| causes(&section.figures).chain([&section.site]));
    sections.chain(profile.locks.iter().flat_map(|lock| causes(&lock.figures))).chain(&profile.frames)
}

fn causes(figures: &Figures) -> impl Iterator<Item = &Site> {
    let conflicts = figures.conflicts.iter().flat_map(|conflict| conflict.writers.iter().chain(&conflict.allocated_at));
    conflicts.chain(figures.obstacles.iter().map(|obstacle| &obstacle.site))
}
