//! The speed-ups as an SVG bar chart, with panels for each group and for the cost of elision. It has
//! no background, and uses only middle tones, which show on light and dark pages alike.

use crate::column::Column;
use crate::rounds::{Row, columns_of, groups};

const WIDTH: f64 = 900.0;
const LEFT: f64 = 44.0;
const RIGHT: f64 = WIDTH - 16.0;
const PANEL_HEIGHT: f64 = 320.0;
/// From the top of a panel to the top of its scale.
const HEADING_HEIGHT: f64 = 56.0;
const PLOT_HEIGHT: f64 = 200.0;
const CAPTION_HEIGHT: f64 = 24.0;
const WIDEST_BAR: f64 = 36.0;
/// With more, bars and names get too narrow to read.
const MOST_CASES_IN_A_PANEL: usize = 8;
const MOST_LABEL_LINES: usize = 3;
const INK: &str = "#787f88";

fn colour(column: Column) -> &'static str {
    match column {
        Column::OneThread | Column::Native => "#9aa3ad",
        Column::Spin => "#d9a032",
        Column::Libitm => "#c673a4",
        Column::Never => "#45ad92",
        Column::NoPoll | Column::OneThreadElided => "#8f7ee7",
        Column::RunAhead => "#e5683f",
        Column::Polling => "#86ad35",
        Column::SleRun | Column::Profile => "#2f81f7",
    }
}

pub fn svg(rows: &[Row], machine: &str) -> String {
    let mut canvas = Canvas(String::new());
    let mut top = 0.0;
    for rows in groups(rows).filter(|rows| rows[0].case.group.reports_speed_up()) {
        let measured = columns_of(rows);
        let (costs, mut speed_ups): (Vec<Column>, Vec<Column>) =
            measured.iter().partition(|&&column| column == Column::OneThreadElided);
        speed_ups.retain(|&column| column != Column::Native && measured.contains(&Column::Native));
        let rows: Vec<&Row> = rows.iter().filter(|row| row.skipped.is_none()).collect();
        for (columns, subject) in [(speed_ups, "speed-up over native"), (costs, "time over native, lower is better")] {
            if columns.is_empty() {
                continue;
            }
            let panels = rows.len().div_ceil(MOST_CASES_IN_A_PANEL);
            for rows in rows.chunks(rows.len().div_ceil(panels)) {
                Panel::new(rows, &columns, top).draw(&mut canvas, subject);
                top += PANEL_HEIGHT;
            }
        }
    }
    let caption = format!("Bars are medians and whiskers the range. {machine}.");
    canvas.text((LEFT, top + 10.0), r#"font-size="11""#, &caption);
    let height = top + CAPTION_HEIGHT;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\" \
         font-family=\"sans-serif\" font-size=\"12\" fill=\"{INK}\" role=\"img\">\n\
         <title>Speed beside the native program</title>\n{}</svg>\n",
        canvas.0
    )
}

struct Panel<'a> {
    rows: &'a [&'a Row],
    columns: &'a [Column],
    top: f64,
    /// The speed-up between two grid lines, and how many such steps the scale has.
    step: f64,
    steps: u32,
}

impl<'a> Panel<'a> {
    fn new(rows: &'a [&'a Row], columns: &'a [Column], top: f64) -> Self {
        let speed_ups = rows.iter().flat_map(|row| columns.iter().filter_map(|&column| row.figure(column)));
        let highest = speed_ups.map(|speed_up| speed_up.most).fold(1.0, f64::max);
        let step = (highest / 6.0).log2().ceil().exp2();
        Self { rows, columns, top, step, steps: (highest / step).ceil() as u32 }
    }

    fn y(&self, speed_up: f64) -> f64 {
        self.top + HEADING_HEIGHT + PLOT_HEIGHT * (1.0 - speed_up / (self.step * f64::from(self.steps)))
    }

    fn draw(&self, canvas: &mut Canvas, subject: &str) {
        let title = format!("{}: {subject}", self.rows[0].case.group.title());
        canvas.text((LEFT, self.top + 16.0), r#"font-size="14" font-weight="bold""#, &title);
        self.draw_legend(canvas);
        for speed_up in (0..=self.steps).map(|line| f64::from(line) * self.step) {
            let y = self.y(speed_up);
            canvas.line((LEFT, y), (RIGHT, y), r#"stroke-opacity="0.25""#);
            canvas.text((LEFT - 6.0, y + 4.0), r#"text-anchor="end""#, &format!("{speed_up}×"));
        }
        canvas.line((LEFT, self.y(1.0)), (RIGHT, self.y(1.0)), r#"stroke-dasharray="5 3""#);
        let slot = (RIGHT - LEFT) / self.rows.len() as f64;
        for (at, row) in self.rows.iter().enumerate() {
            self.draw_case(canvas, row, LEFT + slot * (at as f64 + 0.5), slot);
        }
    }

    fn draw_legend(&self, canvas: &mut Canvas) {
        const CHARACTER_WIDTH: f64 = 7.0;
        let (mut x, y) = (LEFT, self.top + 36.0);
        for &column in self.columns {
            canvas.rectangle((x, y - 10.0), (11.0, 11.0), colour(column));
            canvas.text((x + 16.0, y), "", column.title());
            x += 36.0 + CHARACTER_WIDTH * column.title().len() as f64;
        }
    }

    fn draw_case(&self, canvas: &mut Canvas, row: &Row, centre: f64, slot: f64) {
        const CENTRED: &str = r#"text-anchor="middle""#;
        let (count, floor) = (self.columns.len() as f64, self.y(0.0));
        let width = (0.8 * slot / count).min(WIDEST_BAR);
        for (at, &column) in self.columns.iter().enumerate() {
            let x = centre + width * (at as f64 - (count - 1.0) / 2.0);
            let Some(speed_up) = row.figure(column) else {
                canvas.text((x, floor - 4.0), CENTRED, "–");
                continue;
            };
            let y = self.y(speed_up.median);
            canvas.rectangle((x - width / 2.0 + 1.0, y), (width - 2.0, floor - y), colour(column));
            canvas.line((x, self.y(speed_up.least)), (x, self.y(speed_up.most)), r#"stroke-width="1.5""#);
            if matches!(column, Column::SleRun | Column::OneThreadElided) {
                // The figure starts at the bar's edge if centring would put it over the next bar.
                let x = x + (15.0 - width / 2.0).max(0.0);
                let style = format!(r#"{CENTRED} font-weight="bold" fill="{}""#, colour(column));
                canvas.text((x, self.y(speed_up.most) - 5.0), &style, &format!("{:.2}", speed_up.median));
            }
        }
        const CHARACTER_WIDTH: f64 = 6.5;
        let mut lines = wrapped(&row.case.name(), (slot / CHARACTER_WIDTH) as usize);
        lines.extend(row.case.option().map(str::to_owned));
        for (at, line) in lines.iter().enumerate() {
            canvas.text((centre, floor + 17.0 + 14.0 * at as f64), CENTRED, line);
        }
    }
}

/// A name in a few lines of at most `width` characters, broken at spaces where it has any.
fn wrapped(name: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    let mut rest: Vec<char> = name.chars().collect();
    while rest.len() > width && lines.len() + 1 < MOST_LABEL_LINES {
        // An option reads best beside its value.
        let before_option = rest[..=width].windows(2).rposition(|pair| pair == [' ', '-']);
        let space = before_option.or(rest[..=width].iter().rposition(|&letter| letter == ' '));
        let end = space.map_or(width, |space| space + 1);
        lines.push(String::from_iter(rest.drain(..end)).trim_end().to_owned());
    }
    if rest.len() > width {
        rest.truncate(width - 1);
        rest.push('…');
    }
    lines.push(String::from_iter(rest));
    lines
}

type Point = (f64, f64);

/// SVG elements, one a line.
struct Canvas(String);

impl Canvas {
    fn text(&mut self, (x, y): Point, attributes: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;");
        self.0 += &format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {attributes}>{text}</text>\n");
    }

    fn line(&mut self, (x1, y1): Point, (x2, y2): Point, attributes: &str) {
        self.0 += &format!("<path d=\"M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}\" stroke=\"{INK}\" {attributes}/>\n");
    }

    fn rectangle(&mut self, (x, y): Point, (width, height): (f64, f64), fill: &str) {
        self.0 +=
            &format!("<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" fill=\"{fill}\"/>\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_wrapped_to_their_slots() {
        assert_eq!(wrapped("tree 2", 16), ["tree 2"]);
        assert_eq!(wrapped("kcprototest -tree -th 2", 16), ["kcprototest", "-tree -th 2"]);
        assert_eq!(wrapped("kccachetest -th 2", 16), ["kccachetest", "-th 2"]);
        assert_eq!(wrapped("abcdefghijklmnop", 4), ["abcd", "efgh", "ijk…"]);
    }
}
