//! Races as a SARIF 2.1.0 log, with one result for each.

use super::race::{Access, Home, Race};
use super::terminal::{deed, subject};
use serde_json::{Value, json};
use sle_profiler::profile::Site;

const RULE: &str = "data-race";

/// Brackets would make a link of a name, and braces a placeholder.
fn message(text: &str) -> Value {
    let escapes = [("\\", "\\\\"), ("[", "\\["), ("]", "\\]"), ("{", "{{"), ("}", "}}")];
    json!({ "text": escapes.iter().fold(text.to_owned(), |text, (plain, escaped)| text.replace(plain, escaped)) })
}

fn uri(path: &str) -> String {
    let encoded = path.bytes().map(|byte| match byte {
        _ if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    });
    format!("{}{}", if path.starts_with('/') { "file://" } else { "" }, encoded.collect::<String>())
}

fn location(site: &Site) -> Value {
    let mut location = json!({});
    match (&site.file, site.line.filter(|&line| line != 0), &site.module, site.offset) {
        (Some(file), Some(line), ..) => {
            location["physicalLocation"] =
                json!({ "artifactLocation": { "uri": uri(file) }, "region": { "startLine": line } });
        }
        (.., Some(module), Some(offset)) => {
            location["physicalLocation"] =
                json!({ "artifactLocation": { "uri": uri(module) }, "address": { "relativeAddress": offset } });
        }
        _ => {}
    }
    if let Some(function) = &site.function {
        location["logicalLocations"] = json!([{ "fullyQualifiedName": function, "kind": "function" }]);
    }
    location
}

fn stack(title: &str, sites: &[Site]) -> Value {
    let frames: Vec<Value> = sites.iter().map(|site| json!({ "location": location(site) })).collect();
    json!({ "message": message(title), "frames": frames })
}

fn result(race: &Race) -> Value {
    let described = |access: &Access| {
        let mut place = location(&access.site);
        place["message"] = message(&deed(access));
        place
    };
    let mut stacks = race.accesses().map(|access| stack(&deed(access), &access.stack)).to_vec();
    // The stacks of a result must differ.
    stacks.dedup();
    if let Home::Heap { allocated_at, .. } = &race.memory.home {
        stacks.push(stack("allocation", allocated_at));
    }
    let [first, second] = race.accesses().map(|access| format!("{} in {}", access.access, access.site));
    json!({
        "ruleId": RULE,
        "level": "error",
        "message": message(&format!("Data race on {}: a {second} races with a {first}.", subject(&race.memory))),
        "locations": [described(&race.second)],
        "relatedLocations": [described(&race.first)],
        "stacks": stacks,
    })
}

pub fn log(races: &[Race]) -> Value {
    let rule = json!({
        "id": RULE,
        "shortDescription": { "text": "Two threads use the same memory, one of them writes, and nothing orders them." },
    });
    json!({
        "version": "2.1.0",
        "runs": [{
            "tool": { "driver": { "name": "sle-run", "version": env!("CARGO_PKG_VERSION"), "rules": [rule] } },
            "results": races.iter().map(result).collect::<Vec<_>>(),
        }],
    })
}
