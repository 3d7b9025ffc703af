// A track for each thread. Its drawing is measured in slices, so zooming only changes a view box.

/** In the order of a slice's percentages. */
const ACTIVITIES = [
  ["wait", "waiting for a lock"],
  ["hold", "holding a lock"],
  ["condition_wait", "waiting on a condition"],
];

/** The shares take the first 100 units of a track's height, and the strip of spans the last. */
const STRIP = { top: 108, bottom: 130 };

const box = (left, width, top, height) => `M${left} ${top}h${width}v${height}h${-width}z`;

function trackPaths(thread, sliceSeconds) {
  return ACTIVITIES.map(([activity], at) => {
    const shares = thread.slices.map((slice, offset) => {
      const top = 100 - sum(slice.slice(0, at + 1), (share) => share);
      return slice[at] > 0 ? box(thread.first_slice + offset, 1, top, slice[at]) : "";
    });
    const spans = thread.spans.filter((span) => span.activity === activity).map((span) =>
      box(span.start / sliceSeconds, span.seconds / sliceSeconds, STRIP.top, STRIP.bottom - STRIP.top));
    return [
      svg("path", { class: activity, d: shares.join("") }),
      svg("path", { class: `spans ${activity}`, d: spans.join("") }),
    ];
  });
}

function describeSlice(thread, slice, sliceSeconds) {
  const [start, end] = [slice * sliceSeconds, (slice + 1) * sliceSeconds];
  const shares = thread.slices[slice - thread.first_slice];
  const doing = shares ? ACTIVITIES.map(([, text], at) => `${shares[at]}% ${text}`).join(", ") : "nothing recorded";
  const [longest] = thread.spans
    .filter((span) => span.start < end && span.start + span.seconds > start)
    .sort((a, b) => b.seconds - a.seconds);
  return [
    `${thread.name} (${thread.thread}) at ${duration(start, 4)}: ${doing}.`,
    longest && [html("br"), `A ${longest.activity.replace("_", " ")} of ${duration(longest.seconds)} at `,
      sectionLink(longest.section)],
  ];
}

function drawTimeline(parent) {
  const { threads, slice_seconds: sliceSeconds } = profile.timeline;
  const slices = greatest(threads, (thread) => thread.first_slice + thread.slices.length);
  if (slices === 0 || sliceSeconds < 1e-9) {
    parent.append(html("p", { class: "muted" }, "No timeline was recorded."));
    return;
  }
  let view = { from: 0, width: slices };
  let cursor = { track: 0, slice: 0 };
  let dragStart = null;

  const axis = html("div", { class: "axis" });
  const readout = html("p", { class: "readout", "aria-live": "polite" }, "Point at a track for its figures.");
  const selection = svg("rect", { class: "selection", y: 0, height: STRIP.bottom });
  const drawings = threads.map((thread, track) =>
    svg("svg", {
      preserveAspectRatio: "none", "shape-rendering": "crispEdges", "aria-hidden": "true",
      onpointermove: (event) => point(track, sliceAt(event)),
      onpointerdown(event) {
        dragStart = sliceAt(event);
        event.currentTarget.setPointerCapture(event.pointerId);
      },
      onpointerup(event) {
        const [from, to] = [dragStart ?? sliceAt(event), sliceAt(event)].sort((a, b) => a - b);
        dragStart = null;
        if (to > from) show(from, to - from + 1);
        point(track, cursor.slice);
      },
      onpointercancel: () => (dragStart = null),
    }, trackPaths(thread, sliceSeconds)));

  function sliceAt(event) {
    const { left, width } = event.currentTarget.getBoundingClientRect();
    return view.from + Math.floor(clamp((event.clientX - left) / width, 0, 0.9999) * view.width);
  }

  function show(from, width) {
    width = clamp(Math.round(width), Math.min(4, slices), slices);
    view = { from: clamp(Math.round(from), 0, slices - width), width };
    for (const drawing of drawings) drawing.setAttribute("viewBox", `${view.from} 0 ${width} ${STRIP.bottom}`);
    const [start, length] = [view.from * sliceSeconds, width * sliceSeconds];
    const step = roundStep(length, clamp(Math.floor(axis.clientWidth / 90), 2, 10));
    axis.replaceChildren();
    for (let tick = Math.ceil(start / step); tick * step < start + length * 0.96; tick++) {
      const left = ((tick * step - start) / length) * 100;
      axis.append(html("span", { style: `left: ${left}%` }, duration(tick * step, 5)));
    }
  }

  /** Moves the cursor, and the view if the cursor has left it. */
  function point(track, slice) {
    cursor = { track: clamp(track, 0, threads.length - 1), slice: clamp(slice, 0, slices - 1) };
    const from = clamp(view.from, cursor.slice - view.width + 1, cursor.slice);
    if (from !== view.from) show(from, view.width);
    const anchor = dragStart ?? cursor.slice;
    fill(selection, { x: Math.min(anchor, cursor.slice), width: Math.abs(anchor - cursor.slice) + 1 }, []);
    drawings[cursor.track].append(selection);
    replaceContent(readout, describeSlice(threads[cursor.track], cursor.slice, sliceSeconds));
  }

  const zoom = (factor) => show(cursor.slice - (view.width * factor) / 2, view.width * factor);

  function press(event) {
    const stride = Math.ceil(view.width / 100);
    const action = {
      ArrowLeft: () => point(cursor.track, cursor.slice - stride),
      ArrowRight: () => point(cursor.track, cursor.slice + stride),
      ArrowUp: () => point(cursor.track - 1, cursor.slice),
      ArrowDown: () => point(cursor.track + 1, cursor.slice),
      "+": () => zoom(0.5),
      "-": () => zoom(2),
      Escape: () => show(0, slices),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }

  const trackRow = (thread, track) =>
    html("div", { class: "track" },
      html("span", { class: "track-name", title: `process ${thread.process}, thread ${thread.thread}` },
        thread.name, " ", html("span", { class: "place" }, thread.thread)),
      drawings[track]);
  parent.append(
    html("div", { class: "tools" }, legend(ACTIVITIES), control("Reset zoom", () => show(0, slices))),
    html("div", {
      class: threads.length > 16 ? "tracks crowded" : "tracks", tabindex: 0, role: "application",
      "aria-label": "Timeline of threads", onkeydown: press,
    }, threads.map(trackRow)),
    html("div", { class: "tracks-foot" }, html("div", { class: "track" }, html("span"), axis), readout));
  show(0, slices);
}
