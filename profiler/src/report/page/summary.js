// The top of the page: the run, the overall figures, and the advice for the sections that matter.

function drawSummary(parent) {
  const { run, overall, sections, locks } = profile;
  const circumstances = [`${duration(run.seconds)} on ${counted(run.cores, "core")}`, run.ending];
  const traced = sections.some((section) => section.traced > 0);
  if (traced) circumstances.push(`dependences in units of ${counted(run.granularity, "byte")}`);

  const tile = (name, value, remark) =>
    html("div", { class: "card" },
      html("dt", {}, name), html("dd", { class: "value" }, value), html("dd", { class: "muted" }, remark));
  const tiles = () => html("dl", { class: "tiles" },
    tile("Waiting for locks", percent(overall.wait_fraction),
      `of ${duration(overall.thread_seconds)} in ${counted(overall.threads, "thread")}`),
    tile("Dependence density", traced ? overall.dependence_density.toFixed(2) : "–",
      traced ? "chance that two sections conflict" : "no section was traced"),
    tile("Predicted parallelism", traced ? overall.predicted_threads.toFixed(1) : "–", "threads in sections at once"),
    tile("Acquisitions", count(sum(sections, (section) => section.acquisitions)),
      `${counted(sections.length, "section")}, ${counted(locks.length, "lock")}`));

  fill(parent, {}, [
    html("code", { class: "command" }, run.command.join(" ")),
    html("p", { class: "muted" }, circumstances.filter(Boolean).join(" · ")),
    sections.length > 0
      ? tiles()
      : html("p", { class: "note" }, "No lock was taken, or none of a kind that sle-run recognises."),
    run.notes.map((note) => html("p", { class: "note" }, note)),
  ]);
}

function drawFindings(parent) {
  const MOST = 3;
  const contended = [...profile.sections.entries()].filter(([, section]) => section.verdict !== "uncontended");
  const holder = (holding, waiting) => (holding === waiting ? "this same section" : `#${holding + 1}`);
  const finding = ([index, section]) =>
    html("li", { class: "finding" },
      html("div", { class: "finding-head" }, sectionLink(index), badge(section.verdict)),
      html("p", {}, section.advice),
      html("p", { class: "muted" },
        `${percent(section.wait_fraction)} of thread time is lost here`,
        section.holders.length > 0 && `, chiefly to ${holder(section.holders[0].section, index)}`, "."));
  parent.append(contended.length > 0
    ? html("ol", {}, contended.slice(0, MOST).map(finding))
    : html("p", { class: "finding" }, "Threads hardly wait at any section, so elision has nothing to gain."));
}
