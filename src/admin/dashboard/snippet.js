// The config that would let some events pass.

import { fill, h, messageOf } from "./dom.js";
import { badge, button, counted, toast } from "./widgets.js";

/** An element that shows a snippet once it has been found. @param {Promise<import("./api.js").Snippet>} search */
export function suggestion(search) {
  const element = h(
    "div",
    { class: "advice", "aria-live": "polite" },
    h("p", { class: "muted" }, "Trying the narrowest changes…"),
  );
  search.then(
    (found) => fill(element, draw(found)),
    (error) => fill(element, h("p", { class: "alert" }, messageOf(error))),
  );
  return element;
}

/** @param {import("./api.js").Snippet} snippet */
function draw({ toml, explanation, verified, outcome, caveat, events }) {
  if (toml === null) return [h("p", {}, explanation)];
  const code = h("pre", { class: "specimen snippet", tabindex: 0 }, toml);
  async function copy() {
    // Browsers keep the clipboard from pages on plain HTTP, other than on localhost.
    getSelection()?.selectAllChildren(code);
    await navigator.clipboard?.writeText(code.textContent ?? "");
    toast(navigator.clipboard ? "Copied." : "Selected: press Ctrl+C to copy.");
  }
  const sample = events > 1 ? ` on the newest ${counted(events, "event")}` : "";
  const proof = verified
    ? badge(
        "false_positive",
        `Checked${sample}: every flagged text passes${outcome === "warn" ? " with a warning" : ""}`,
      )
    : badge("detected", `Not checked: ${caveat}`);
  const next = h(
    "small",
    {},
    "Merge it into gateway.toml. ",
    h("code", {}, "promptgate replay"),
    " shows what else it changes.",
  );
  return [h("p", {}, explanation), code, h("div", { class: "tools" }, button("Copy", copy), proof, next)];
}
