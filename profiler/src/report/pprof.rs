//! The waiting as a gzipped `profile.proto`, with the sample types of Go's mutex profile:
//! contentions as a count, and delay in nanoseconds. Each sample is tagged with its verdict.

mod proto;

use std::collections::HashMap;
use std::io::{self, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

use super::names;
use super::units::{self, nanoseconds};
use crate::profile::{Profile, Site};

/// Writes a file for `pprof` or `go tool pprof`.
pub fn write(profile: &Profile, out: &mut dyn Write) -> io::Result<()> {
    let mut gzip = GzEncoder::new(out, Compression::default());
    gzip.write_all(&convert(profile).encode_to_vec())?;
    gzip.finish()?.flush()
}

fn convert(profile: &Profile) -> proto::Profile {
    let mut tables = Tables::default();
    // The format reserves the first string.
    tables.string("");
    let contentions = proto::ValueType { kind: tables.string("contentions"), unit: tables.string("count") };
    let delay = proto::ValueType { kind: tables.string("delay"), unit: tables.string("nanoseconds") };
    let samples = profile.stacks.iter().map(|stack| {
        let verdict = units::verdict(profile.sections[stack.section].figures.verdict);
        proto::Sample {
            location_ids: names::calls(profile, stack).rev().map(|site| tables.location(site)).collect(),
            values: vec![stack.waits.min(i64::MAX.cast_unsigned()), nanoseconds(stack.seconds)],
            labels: vec![proto::Label { key: tables.string("verdict"), text: tables.string(verdict) }],
        }
    });
    proto::Profile {
        samples: samples.collect(),
        comments: profile.run.notes.iter().map(|note| tables.string(&names::printable(note))).collect(),
        sample_types: vec![contentions, delay],
        default_sample_type: delay.kind,
        period_type: Some(contentions),
        period: 1,
        duration_nanos: nanoseconds(profile.run.seconds),
        ..tables.message
    }
}

/// The message's tables, each entry made once, and their indices. Ids count from 1.
#[derive(Default)]
struct Tables<'a> {
    message: proto::Profile,
    strings: HashMap<String, u64>,
    mappings: HashMap<u64, u64>,
    functions: HashMap<(u64, u64), u64>,
    locations: HashMap<&'a Site, u64>,
}

impl<'a> Tables<'a> {
    fn string(&mut self, text: &str) -> u64 {
        *self.strings.entry(text.to_owned()).or_insert_with(|| {
            self.message.strings.push(text.to_owned());
            self.message.strings.len() as u64 - 1
        })
    }

    fn mapping(&mut self, module: &str) -> u64 {
        let filename = self.string(&names::printable(module));
        *self.mappings.entry(filename).or_insert_with(|| {
            let id = self.message.mappings.len() as u64 + 1;
            // Saying that the names are known keeps pprof from looking for the file.
            self.message.mappings.push(proto::Mapping {
                id,
                memory_limit: u64::MAX,
                filename,
                has_functions: true,
                has_filenames: true,
                has_line_numbers: true,
            });
            id
        })
    }

    fn function(&mut self, site: &Site) -> u64 {
        let name = self.string(&names::printable(&names::frame(site)));
        let filename = self.string(&names::printable(site.file.as_deref().unwrap_or("")));
        *self.functions.entry((name, filename)).or_insert_with(|| {
            let id = self.message.functions.len() as u64 + 1;
            self.message.functions.push(proto::Function { id, name, filename });
            id
        })
    }

    fn location(&mut self, site: &'a Site) -> u64 {
        if let Some(&id) = self.locations.get(site) {
            return id;
        }
        let id = self.message.locations.len() as u64 + 1;
        let line = proto::Line { function_id: self.function(site), line: site.line.unwrap_or(0).into() };
        let mapping_id = site.module.as_deref().map_or(0, |module| self.mapping(module));
        let address = site.offset.unwrap_or(0);
        self.message.locations.push(proto::Location { id, mapping_id, address, lines: vec![line] });
        self.locations.insert(site, id);
        id
    }
}
