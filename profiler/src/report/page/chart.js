// Each traced section as a point: its wait fraction against its dependence density.

function drawChart(parent) {
  const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [600, 280, 56, 24, 14, 42];
  // The table is the keyboard's way to the rest, which would take a tab stop each here.
  const PROMINENT = 8;

  const points = [...profile.sections.entries()].filter(([, section]) => section.traced > 0);
  if (points.length === 0) {
    parent.append(html("p", { class: "muted" }, "No section was traced, so no density is known."));
    return;
  }
  const highest = Math.max(greatest(points, ([, section]) => section.wait_fraction), 0.01);
  const step = roundStep(highest, 5);
  const steps = Math.ceil(highest / step);
  const x = (density) => LEFT + density * (WIDTH - LEFT - RIGHT);
  const y = (wait) => HEIGHT - BOTTOM - (wait / (steps * step)) * (HEIGHT - TOP - BOTTOM);

  const levels = Array.from({ length: steps + 1 }, (_, at) => at * step).map((wait) => [
    svg("line", { x1: x(0), x2: x(1), y1: y(wait), y2: y(wait) }),
    svg("text", { x: LEFT - 10, y: y(wait) + 4, "text-anchor": "end" }, `${Number((wait * 100).toPrecision(3))}%`),
  ]);
  const densities = [0, 0.25, 0.5, 0.75, 1].map((density) => [
    svg("line", { x1: x(density), x2: x(density), y1: TOP, y2: y(0) }),
    svg("text", { x: x(density), y: y(0) + 19, "text-anchor": "middle" }, density),
  ]);
  const titles = [
    svg("text", { x: x(0.5), y: HEIGHT - 5, "text-anchor": "middle" }, "dependence density"),
    svg("text", { transform: `translate(11 ${(TOP + y(0)) / 2}) rotate(-90)`, "text-anchor": "middle" },
      "time waiting"),
  ];

  const untraced = profile.sections.length - points.length;
  const readout = html("p", { class: "readout" },
    untraced > 0 && `Not shown: ${counted(untraced, "untraced section")}.`);
  const labelled = [];
  function point([index, section]) {
    const [cx, cy] = [x(section.dependence_density), y(section.wait_fraction)];
    const text = `#${index + 1} waits ${percent(section.wait_fraction)}, density ` +
      `${section.dependence_density.toFixed(2)}, ${section.verdict}: ${siteText(section.site)}`;
    const describe = () => replaceContent(readout, text);
    const prominent = index < PROMINENT;
    const hasRoom = prominent && labelled.every(([px, py]) => Math.abs(px - cx) > 28 || Math.abs(py - cy) > 12);
    if (hasRoom) labelled.push([cx, cy]);
    return [
      svg("circle", {
        cx, cy, r: prominent ? 7 : 4, class: section.verdict, role: "button", "aria-label": text,
        tabindex: prominent ? 0 : -1, onpointerenter: describe, onfocus: describe,
        onclick: () => reveal.sections(index),
        onkeydown(event) {
          if (event.key !== "Enter" && event.key !== " ") return;
          event.preventDefault();
          reveal.sections(index);
        },
      }),
      hasRoom && svg("text", { x: cx + 8, y: cy - 5, class: "rank" }, `#${index + 1}`),
    ];
  }

  parent.append(
    svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "group", "aria-label": "Sections by wait and density" },
      levels, densities, titles, points.map(point).reverse()),
    legend(VERDICTS.map((verdict) => [verdict, verdict])),
    readout);
}
