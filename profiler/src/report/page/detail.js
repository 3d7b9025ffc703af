// What an opened row shows of a section or a lock.

const panel = (title, content) => html("div", {}, html("h3", {}, title), content);
const cause = (amount, ...what) => html("li", { class: "cause" }, html("b", {}, amount), html("div", {}, what));
const causeSite = (relation, site) => html("div", {}, html("span", { class: "muted" }, relation, " "), siteLabel(site));
const listPanel = (title, items, item) => items.length > 0 && panel(title, html("ul", {}, items.map(item)));

function timesTable(figures) {
  const kinds = [
    ["Exclusive wait", figures.wait],
    ["Reader wait", figures.reader_wait],
    ["Condition wait", figures.condition_wait],
    ["Hold", figures.hold],
  ];
  const row = ([name, times]) =>
    html("tr", {},
      html("th", { scope: "row", class: "words" }, name),
      html("td", {}, count(times.count)),
      [times.seconds, times.p50, times.p90, times.p99, times.max].map((seconds) =>
        html("td", {}, times.count > 0 ? duration(seconds) : "–")));
  const headings = ["", "count", "total", "median", "p90", "p99", "longest"];
  return html("table", {}, html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text))), kinds.map(row));
}

function factList(figures) {
  const footprint = (operations, words) => `${mean(operations)} a run, over ${mean(words)} distinct words`;
  const facts = [
    ["Failed tries", count(figures.failed_tries)],
    ["Made others wait", duration(figures.blamed_seconds)],
    ["Traced", counted(figures.traced, "run")],
  ];
  if (figures.traced > 0) {
    facts.push(
      ["Reads", footprint(figures.read_ops, figures.read_locations)],
      ["Writes", footprint(figures.write_ops, figures.write_locations)],
      ["Could run together", `${figures.predicted_threads.toFixed(1)} threads`]);
  }
  return html("dl", { class: "facts" }, facts.map(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]));
}

function figuresDetail(figures, related) {
  return [
    figures.advice !== "" && html("p", { class: `advice ${figures.verdict}` }, figures.advice),
    html("div", { class: "panels" },
      panel("Times", timesTable(figures)),
      panel("Behaviour", factList(figures)),
      listPanel("Who held the lock meanwhile", figures.holders, (holder) =>
        cause(duration(holder.seconds), sectionLink(holder.section))),
      listPanel("Conflicting data", figures.conflicts, (conflict) =>
        cause(percent(conflict.share),
          html("code", {}, conflict.variable),
          conflict.allocated_at && causeSite("allocated in", conflict.allocated_at),
          conflict.writers.map((writer) => causeSite("written in", writer)))),
      listPanel("What would force the real lock", figures.obstacles, (obstacle) =>
        cause(percent(obstacle.share), obstacle.meaning, causeSite("in", obstacle.site))),
      related),
  ];
}

function linkPanel(title, indices, link) {
  const MOST = 12;
  const links = indices.slice(0, MOST).map(link);
  if (indices.length > MOST) links.push(`and ${count(indices.length - MOST)} more`);
  return listPanel(title, links, (item) => html("li", {}, item));
}

function sectionDetail(section) {
  const lockLink = (index) => rowLink("locks", index, html("code", {}, profile.locks[index].name));
  return [
    section.site.function && html("p", {}, html("code", { class: "full-name" }, section.site.function)),
    html("p", { class: "place" }, fullPlace(section.site)),
    figuresDetail(section, linkPanel("Locks taken", section.locks, lockLink)),
  ];
}

function lockDetail(lock, index) {
  const takers = [...profile.sections.keys()].filter((section) => profile.sections[section].locks.includes(index));
  return figuresDetail(lock, linkPanel("Taken by", takers, sectionLink));
}
