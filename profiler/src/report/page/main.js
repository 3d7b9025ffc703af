// Draws the page.

const part = (id) => document.getElementById(id);

if (profile.run.command.length > 0) document.title = `${baseName(profile.run.command[0])} · lock profile`;

part("theme").addEventListener("click", () => {
  const style = document.documentElement.style;
  const dark = style.colorScheme ? style.colorScheme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  style.colorScheme = dark ? "light" : "dark";
});

drawSummary(part("summary"));
if (profile.sections.length > 0) {
  drawFindings(part("findings"));
  drawChart(part("chart"));
  drawSections(part("sections"));
  drawLocks(part("locks"));
  drawFlame(part("flame"));
  drawTimeline(part("timeline"));
} else {
  for (const node of document.querySelectorAll(".needs-locks")) node.hidden = true;
}
