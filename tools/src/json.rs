//! Every measurement as JSON, in the order in which it was taken.

use serde_json::{Value, json};

use crate::rounds::{Cell, Row};

pub fn document(rows: &[Row], machine: &str) -> String {
    let cases: Vec<Value> = rows.iter().map(case).collect();
    format!("{:#}\n", json!({ "version": 1, "machine": machine, "cases": cases }))
}

fn case(row: &Row) -> Value {
    json!({
        "group": row.case.group.name(),
        "name": row.case.name(),
        "threads": (row.case.threads > 0).then_some(row.case.threads),
    "time_after": row.case.time_after(),
        "option": row.case.option(),
        "skipped": row.skipped,
        "columns": row.cells.iter().map(column).collect::<Value>(),
    })
}

fn column(cell: &Cell) -> Value {
    json!({
        "column": cell.column,
        "seconds": cell.samples.iter().map(|sample| sample.seconds).collect::<Vec<_>>(),
        "memory": cell.samples.iter().filter_map(|sample| sample.memory).collect::<Vec<_>>(),
        "failure": cell.failure,
    })
}
