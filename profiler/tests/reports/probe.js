// Runs before the page's own script: collects its errors, and gives tests ways to work the page.

const errors = [];
addEventListener("error", (event) => errors.push(event.message ?? `could not load a ${event.target.tagName}`), true);
addEventListener("securitypolicyviolation", (event) => errors.push(`tried to load ${event.blockedURI}`));

const all = (selector) => [...document.querySelectorAll(selector)];
const texts = (selector) => all(selector).map((node) => node.textContent);
const click = (selector, text = "") =>
  all(selector).find((node) => node.textContent.includes(text))
    .dispatchEvent(new MouseEvent("click", { bubbles: true }));
const press = (key) => document.activeElement.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
const ranks = () => texts("#sections .row td:first-child").map(Number);

/** Replaces the page with the answer, as JSON that HTML need not escape. */
function answer(question) {
  addEventListener("load", () => {
    let value = null;
    try {
      value = question();
    } catch (error) {
      errors.push(error.stack);
    }
    const output = document.createElement("output");
    const escape = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
    output.textContent = JSON.stringify({ errors, value }).replace(/[<>&\u00a0]/g, escape);
    document.documentElement.replaceChildren(output);
  });
}
