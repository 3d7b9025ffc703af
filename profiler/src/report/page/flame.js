// The flame graph of waiting. Calls of one function from one caller are merged, and a frame that
// takes a lock has the colour of the verdict on the section most waited at there.

function callTree() {
  const node = (name, parent) => ({ name, parent, children: new Map(), seconds: 0, waits: 0, heaviest: null });
  const root = node("all waiting", null);
  for (const stack of profile.stacks) {
    const sites = stack.frames.map((frame) => profile.frames[frame]);
    if (sites.length === 0) sites.push(profile.sections[stack.section].site);
    let call = root;
    for (const site of sites) {
      const name = site.function || place(site);
      if (!call.children.has(name)) call.children.set(name, node(name, call));
      call = call.children.get(name);
    }
    if (stack.seconds >= (call.heaviest?.seconds ?? 0)) call.heaviest = stack;
    for (; call; call = call.parent) {
      call.seconds += stack.seconds;
      call.waits += stack.waits;
    }
  }
  return root;
}

function drawFlame(parent) {
  const ROW_HEIGHT = 24;
  const NARROWEST = 0.002;

  const root = callTree();
  if (root.seconds === 0) {
    parent.append(html("p", { class: "muted" }, "No wait was sampled."));
    return;
  }
  const frames = html("div", { class: "frames", role: "group", "aria-label": "Flame graph", onkeydown: move });
  const readout = html("p", { class: "readout" }, "Point at a frame for its full name and figures.");
  /** The frames on show, each as { call, depth, button }, from left to right within a depth. */
  let drawn = [];

  function add(call, depth, left, width, above) {
    const section = call.heaviest && profile.sections[call.heaviest.section];
    const figures = `${duration(call.seconds)}, ${percent(call.seconds / root.seconds)} of all waiting, ` +
      `in about ${counted(call.waits, "wait")}` +
      (section ? `; #${call.heaviest.section + 1}, ${section.verdict}` : "");
    const describe = () => replaceContent(readout, html("code", {}, call.name), html("br"), figures);
    const button = html("button", {
      type: "button", tabindex: -1, class: `frame ${above ? "above" : section?.verdict ?? "caller"}`,
      style: `top: ${depth * ROW_HEIGHT}px; left: ${left * 100}%; width: ${width * 100}%`,
      "aria-label": `${shortName(call.name)}: ${figures}`,
      onpointerenter: describe, onfocus: describe, onclick: () => focus(zoom(call)),
    }, width > 0.015 && shortName(call.name));
    drawn.push({ call, depth, button });
  }

  function addTree(call, depth, left, width) {
    add(call, depth, left, width, false);
    for (const child of [...call.children.values()].sort((a, b) => b.seconds - a.seconds)) {
      const share = (width * child.seconds) / call.seconds;
      if (share >= NARROWEST) addTree(child, depth + 1, left, share);
      left += share;
    }
  }

  /** Gives a call the whole width, and returns its frame. */
  function zoom(target) {
    drawn = [];
    const callers = [];
    for (let call = target.parent; call; call = call.parent) callers.unshift(call);
    callers.forEach((call, depth) => add(call, depth, 0, 1, true));
    addTree(target, callers.length, 0, 1);
    replaceContent(frames, drawn.map((frame) => frame.button));
    frames.style.height = `${(greatest(drawn, (frame) => frame.depth) + 1) * ROW_HEIGHT}px`;
    drawn[callers.length].button.tabIndex = 0;
    return drawn[callers.length];
  }

  /** The graph is one tab stop, which follows the focus. */
  function focus(frame) {
    for (const other of drawn) other.button.tabIndex = other === frame ? 0 : -1;
    frame.button.focus();
  }

  function move(event) {
    const here = drawn.find((frame) => frame.button === event.target);
    const level = drawn.filter((frame) => frame.depth === here.depth);
    const destination = {
      ArrowLeft: () => level[level.indexOf(here) - 1],
      ArrowRight: () => level[level.indexOf(here) + 1],
      ArrowUp: () => drawn.find((frame) => frame.call === here.call.parent),
      ArrowDown: () => drawn.find((frame) => frame.call.parent === here.call),
      Escape: () => zoom(root),
    }[event.key];
    if (!destination) return;
    event.preventDefault();
    focus(destination() ?? here);
  }

  const key = legend([["caller", "caller"], ...VERDICTS.map((verdict) => [verdict, verdict])]);
  parent.append(html("div", { class: "tools" }, key, control("Reset zoom", () => zoom(root))), frames, readout);
  zoom(root);
}
