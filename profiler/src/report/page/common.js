// The profile, and what every part of the page uses to show it. Strings become text nodes or
// attribute values, and are never parsed as markup.

const data = JSON.parse(document.getElementById("data").textContent);
const profile = data.profile;
const shortNames = new Map(data.short_names);

const VERDICTS = ["elide", "conflicts", "needs-lock", "too-short", "uncontended"];

/** Gives a node its attributes, `on…` listeners and children. Null and false are left out. */
function fill(node, attributes, children) {
  const present = (value) => value !== null && value !== undefined && value !== false;
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (present(value)) node.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity)) if (present(child)) node.append(child);
  return node;
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function replaceContent(node, ...children) {
  node.replaceChildren();
  fill(node, {}, children);
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);
const greatest = (items, value) => items.reduce((most, item) => Math.max(most, value(item)), 0);

const count = (number) => number.toLocaleString("en-US");
const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const mean = (number) => (number < 99.95 ? number.toFixed(1) : count(Math.round(number)));

function percent(fraction) {
  if (fraction === 0) return "0%";
  if (fraction < 0.0005) return "<0.1%";
  return `${(fraction * 100).toFixed(fraction < 0.9995 ? 1 : 0)}%`;
}

function duration(seconds, digits = 3) {
  if (seconds === 0) return "0 s";
  const units = [[1, "s"], [1e-3, "ms"], [1e-6, "µs"]];
  const [size, unit] = units.find(([size]) => seconds >= size * 0.9995) ?? [1e-9, "ns"];
  return `${Number((seconds / size).toPrecision(digits))} ${unit}`;
}

/** A step of 1, 2 or 5 times a power of ten that divides a range into at most `most` parts. */
function roundStep(range, most) {
  const power = 10 ** Math.floor(Math.log10(range / most));
  return power * ([1, 2, 5].find((factor) => range / (power * factor) <= most) ?? 10);
}

const baseName = (path) => path.slice(path.lastIndexOf("/") + 1);
const shortName = (name) => shortNames.get(name) ?? name;

function place(site, path = baseName) {
  if (site.file !== null && site.line !== null) return `${path(site.file)}:${site.line}`;
  if (site.module !== null) return `${path(site.module)}+0x${(site.offset ?? 0).toString(16)}`;
  return "generated code";
}

const fullPlace = (site) => place(site, (path) => path);
const siteText = (site) => (site.function ? `${shortName(site.function)} (${place(site)})` : place(site));

function siteLabel(site) {
  if (!site.function) return html("code", { title: fullPlace(site) }, place(site));
  return [
    html("code", { title: site.function }, shortName(site.function)),
    " ",
    html("span", { class: "place", title: fullPlace(site) }, place(site)),
  ];
}

const badge = (verdict) => html("span", { class: `badge ${verdict}` }, verdict);
const control = (label, onclick) => html("button", { type: "button", class: "control", onclick }, label);

/** A key to colours, from pairs of a class and its meaning. */
const legend = (entries) =>
  html("div", { class: "legend" }, entries.map(([kind, text]) => html("span", { class: kind }, html("i"), text)));

/** For "sections" and "locks", the function that opens and shows the row with an index. */
const reveal = {};

const rowLink = (table, index, ...label) =>
  html("button", { type: "button", class: "link", onclick: () => reveal[table](index) }, label);
const sectionLink = (index) => rowLink("sections", index, `#${index + 1} `, siteLabel(profile.sections[index].site));
