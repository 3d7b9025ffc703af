// The tables of sections and locks: sorted by any column, filtered by name, and opened row by row.
// Only the first rows are drawn until more are asked for, so that thousands cost nothing.

const FIRST_ROWS = 15;
const MORE_ROWS = 500;

/** A column of numbers. A value of null is unknown, and sorts below every other. */
function numberColumn(title, meaning, value, format) {
  const cell = (item) => (value(item) === null ? "–" : format(value(item)));
  return { title, meaning, cell, key: (item) => value(item) ?? -1, descending: true };
}

function figureColumns() {
  const ifTraced = (field) => (item) => (item.traced > 0 ? item[field] : null);
  const meter = (share) => [percent(share), html("span", { class: "meter", style: `--share: ${share * 100}%` })];
  return [
    {
      title: "Verdict", meaning: "Whether elision would help", class: "words",
      cell: (item) => badge(item.verdict), key: (item) => VERDICTS.indexOf(item.verdict),
    },
    numberColumn("Wait", "Share of all threads' time spent waiting for the lock", (item) => item.wait_fraction, meter),
    numberColumn("Hold", "Share of all threads' time spent holding it", (item) => item.hold_fraction, percent),
    numberColumn("Blame", "Waiting that these holds caused", (item) => item.blamed_seconds, duration),
    numberColumn("Taken", "Calls that got the lock", (item) => item.acquisitions, count),
    numberColumn("Contended", "Calls that found it taken", (item) => item.contentions, count),
    numberColumn("Queue", "Mean threads found holding it or waiting", (item) => item.mean_queue_length, mean),
    numberColumn("Reads", "Mean loads in one run", ifTraced("read_ops"), mean),
    numberColumn("Writes", "Mean stores in one run", ifTraced("write_ops"), mean),
    numberColumn("Density", "Chance that two threads' runs depend on each other", ifTraced("dependence_density"),
      (density) => density.toFixed(2)),
  ];
}

/** `name` gives an item's text for sorting and filtering, `label` its cell, and `detail` its opened row. */
function drawTable(parent, { subject, items, name, label, detail }) {
  const opened = new Set();
  const opener = (item, index) =>
    html("button", { type: "button", class: "opener", "aria-expanded": String(opened.has(index)) }, label(item));
  const columns = [
    { title: "#", meaning: "Rank by wait", class: "muted", cell: (_, index) => index + 1, key: (_, index) => index },
    { title: subject, class: "words name", cell: opener, key: (item) => name(item).toLowerCase() },
    ...figureColumns(),
  ];
  let order = { column: columns[0], descending: false };
  let limit = FIRST_ROWS;

  const headings = columns.map((column) =>
    html("th", { scope: "col", class: column.class, title: column.meaning },
      html("button", { type: "button", onclick: () => sortBy(column) }, column.title)));
  const body = html("tbody");
  const status = html("span", { role: "status" });
  const more = control("Show more", () => {
    limit += MORE_ROWS;
    draw();
  });
  const filter = html("input", {
    type: "search", class: "control filter", placeholder: "Filter by name", "aria-label": `Filter ${parent.id}`,
    oninput: () => draw(),
  });

  function sortBy(column) {
    order = { column, descending: column === order.column ? !order.descending : Boolean(column.descending) };
    draw();
  }

  function matching() {
    const wanted = filter.value.trim().toLowerCase();
    const keys = items.map(order.column.key);
    const ascending = (a, b) => (keys[a] > keys[b]) - (keys[a] < keys[b]);
    return [...items.keys()]
      .filter((index) => name(items[index]).toLowerCase().includes(wanted))
      .sort(order.descending ? (a, b) => ascending(b, a) : ascending);
  }

  const detailRow = (index) =>
    html("tr", { class: "detail" }, html("td", { colspan: columns.length }, detail(items[index], index)));

  function toggle(row, index) {
    if (opened.delete(index)) {
      row.nextElementSibling.remove();
    } else {
      opened.add(index);
      row.after(detailRow(index));
    }
    row.querySelector(".opener").setAttribute("aria-expanded", opened.has(index));
  }

  function draw() {
    const indices = matching();
    const row = (index) =>
      html("tr", { class: "row", "data-index": index, onclick: (event) => toggle(event.currentTarget, index) },
        columns.map((column) => html("td", { class: column.class }, column.cell(items[index], index))));
    replaceContent(body, indices.slice(0, limit).map((index) => [row(index), opened.has(index) && detailRow(index)]));
    for (const heading of headings) heading.removeAttribute("aria-sort");
    headings[columns.indexOf(order.column)].setAttribute("aria-sort", order.descending ? "descending" : "ascending");
    const shown = Math.min(limit, indices.length);
    status.textContent = shown < items.length ? `Showing ${count(shown)} of ${count(items.length)}` : "";
    more.hidden = shown === indices.length;
  }

  reveal[parent.id] = (index) => {
    filter.value = "";
    opened.add(index);
    limit = Math.max(limit, matching().indexOf(index) + 1);
    draw();
    const row = body.querySelector(`[data-index="${index}"]`);
    row.querySelector(".opener").focus({ preventScroll: true });
    row.scrollIntoView();
  };

  parent.append(
    filter,
    html("div", { class: "scroller" }, html("table", {}, html("thead", {}, html("tr", {}, headings)), body)),
    html("div", { class: "table-foot" }, status, more));
  draw();
}

function drawSections(parent) {
  drawTable(parent, {
    subject: "Section",
    items: profile.sections,
    name: (section) => `${section.site.function ?? ""} ${place(section.site)}`.trim(),
    label: (section) => siteLabel(section.site),
    detail: sectionDetail,
  });
}

function drawLocks(parent) {
  drawTable(parent, {
    subject: "Lock",
    items: profile.locks,
    name: (lock) => `${lock.name} ${lock.kind}`,
    label: (lock) => [html("code", {}, lock.name), " ", html("span", { class: "place" }, lock.kind)],
    detail: lockDetail,
  });
}
