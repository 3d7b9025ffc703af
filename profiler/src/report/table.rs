//! Lays out a ranked table for a terminal: a rank, a name that gives way, and columns of figures.

use anstyle::Style;
use unicode_width::UnicodeWidthStr;

const GAP: &str = "  ";

/// An optional column is shown only if it leaves names this much room, or all that they need.
const ROOM_FOR_NAMES: usize = 46;

/// One column of figures, with a cell for each row.
pub struct Column {
    pub heading: &'static str,
    pub cells: Vec<(String, Style)>,
    /// Whether a narrow terminal can do without it.
    pub optional: bool,
    /// Words are set to the left, and numbers to the right.
    pub words: bool,
}

impl Column {
    fn width(&self) -> usize {
        self.cells.iter().map(|(text, _)| text.width()).fold(self.heading.width(), usize::max)
    }
}

/// The rows of a table, and what is shown of each.
pub struct Table<'a> {
    /// The heading over the names.
    pub subject: &'static str,
    pub heading_style: Style,
    /// Each row's index in its list, which is one less than the rank shown.
    pub rows: &'a [usize],
    /// The name for an index, in at most so many columns.
    pub name: &'a dyn Fn(usize, usize) -> String,
    pub columns: Vec<Column>,
}

impl Table<'_> {
    /// The heading and the rows, within `width` columns.
    pub fn lines(mut self, width: usize) -> Vec<String> {
        let rank_width = self.rows.iter().map(|row| (row + 1).to_string().len()).fold(2, usize::max);
        let room = |columns: &[Column]| {
            let figures: usize = columns.iter().map(|column| GAP.len() + column.width()).sum();
            width.saturating_sub(rank_width + GAP.len() + figures)
        };
        let names = |room| self.rows.iter().map(|&row| (self.name)(row, room)).collect::<Vec<_>>();
        let widest = |names: &[String]| names.iter().map(|name| name.width()).fold(self.subject.len(), usize::max);

        let wanted = widest(&names(width)).min(ROOM_FOR_NAMES);
        while room(&self.columns) < wanted
            && let Some(last) = self.columns.iter().rposition(|column| column.optional)
        {
            self.columns.remove(last);
        }
        let names = names(room(&self.columns));
        let name_width = widest(&names);

        let line = |rank: &str, name: &str, cells: &mut dyn Iterator<Item = (&str, Style)>| {
            let mut line = format!("{rank:>rank_width$}{GAP}{name}{}", " ".repeat(name_width - name.width()));
            for (column, (text, style)) in self.columns.iter().zip(cells) {
                let padding = " ".repeat(column.width() - text.width());
                let (before, after) = if column.words { ("", &*padding) } else { (&*padding, "") };
                line += &format!("{GAP}{before}{style}{text}{style:#}{after}");
            }
            line.trim_end().to_owned()
        };
        let style = self.heading_style;
        let heading = line("#", self.subject, &mut self.columns.iter().map(|column| (column.heading, Style::new())));
        let rows = self.rows.iter().zip(&names).enumerate().map(|(at, (row, name))| {
            let mut cells = self.columns.iter().map(|column| (&*column.cells[at].0, column.cells[at].1));
            line(&(row + 1).to_string(), name, &mut cells)
        });
        [format!("{style}{heading}{style:#}")].into_iter().chain(rows).collect()
    }
}
