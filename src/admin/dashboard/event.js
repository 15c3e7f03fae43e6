// One event: its text and evidence, the operator's mark, and the config that would allow it.

import { api } from "./api.js";
import { fill, go, h, href, live, messageOf } from "./dom.js";
import { highlighted, inline, visible } from "./text.js";
import {
  MARKS,
  badge,
  button,
  callerLink,
  card,
  findingsTable,
  fullTime,
  heading,
  risk,
  toast,
  typeBadge,
} from "./widgets.js";

/** @typedef {import("./api.js").StoredEvent} StoredEvent */

/** @param {import("./dom.js").Context} context */
export function eventView({ params, signal }) {
  const id = Number(params.id);
  const back = button("← Back", () =>
    history.state?.inside ? history.back() : go(href({ view: "events" })),
  );
  const { element } = live(
    signal,
    () => api.event(id),
    draw,
    () => false,
  );
  return [heading(`Event ${params.id}`, "What was found, and what the gateway did about it.", back), element];
}

/** @param {StoredEvent} event */
function draw(event) {
  const scanned = event.findings.length > 0 || event.text !== null;
  const evidence = [
    textCard(event),
    scanned && reviewCard(event),
    event.findings.length > 0 && card("Findings", null, findingsTable(event.findings)),
    event.judge && judgeCard(event.judge),
  ];
  return h(
    "div",
    { class: "split" },
    h("div", { class: "stack" }, evidence),
    card("Details", null, details(event, scanned)),
  );
}

/** @param {StoredEvent} event */
function textCard(event) {
  const matches = event.findings.flatMap(({ highlight, rule }) =>
    highlight ? [{ span: highlight, rule }] : [],
  );
  const body = h(
    "div",
    { class: "body" },
    event.detail && h("p", {}, visible(event.detail)),
    event.text
      ? highlighted(event.text, matches)
      : h("p", { class: "muted" }, "No text is stored for this event."),
    event.text && event.truncated && h("small", {}, "This is only a part of the text that was scanned."),
  );
  const retry =
    event.text && h("a", { href: href({ view: "playground", event: event.id }) }, "Open in playground");
  return card(event.text ? "Flagged text" : "What happened", retry, body);
}

/** @param {import("./api.js").Judgement} judge */
function judgeCard(judge) {
  if (judge.status === "failed") {
    return card("Judge", badge("plain", "No answer"), h("p", { class: "body" }, inline(judge.error)));
  }
  const verdict = `${judge.malicious ? "Malicious" : "Harmless"}, ${judge.confidence} confidence`;
  const patterns = judge.patterns.map((pattern) => badge("plain", inline(pattern)));
  return card(
    "Judge",
    badge(judge.malicious ? "blocked" : "false_positive", verdict),
    h(
      "div",
      { class: "body" },
      h("p", {}, inline(judge.reason)),
      patterns.length > 0 && h("div", { class: "tools" }, patterns),
    ),
  );
}

/** @param {StoredEvent} event @param {boolean} scanned */
function details(event, scanned) {
  /** @param {string | null} value */
  const mono = (value) => value && h("span", { class: "mono" }, inline(value));
  const rows = {
    Decision: typeBadge(event),
    Outcome: `${event.direction === "request" ? "Request" : "Reply"} ${event.blocked ? "refused" : "allowed"}`,
    Risk: scanned && risk(event.risk, event.score),
    Category: event.category?.replaceAll("_", " "),
    Role: event.role,
    Tool: mono(event.tool),
    Time: fullTime(event.time),
    App: event.app,
    User: event.user !== null && callerLink(event),
    Address: event.user === null ? callerLink(event) : event.address,
    Route: mono(event.route),
    Model: mono(event.model),
    "Key hash": mono(event.key_id),
    Request: mono(event.request_id),
    Client: event.user_agent && inline(event.user_agent),
  };
  const known = Object.entries(rows).filter(([, value]) => value);
  return h(
    "dl",
    { class: "body" },
    known.flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );
}

/** @param {StoredEvent} event */
function reviewCard({ id, mark }) {
  const [controls, advice] = [
    h("div", { class: "tools" }),
    h("div", { class: "advice", "aria-live": "polite" }),
  ];
  async function suggest() {
    fill(advice, h("p", { class: "muted" }, "Trying the narrowest changes…"));
    fill(
      advice,
      await api.snippet(id).then(snippet, (error) => h("p", { class: "alert" }, messageOf(error))),
    );
  }
  /** @param {string | null} current */
  function show(current) {
    const marks = Object.entries(MARKS).map(([value, label]) => {
      const toggle = async () => show((await api.mark(id, value === current ? null : value)).mark);
      return button(label, toggle, { "aria-pressed": String(value === current), "data-key": value });
    });
    fill(
      controls,
      marks,
      current !== "false_positive" && button("How to allow this", suggest, { class: "quiet" }),
    );
    if (current === "false_positive") suggest();
    else fill(advice);
  }
  show(mark);
  const why = h("small", {}, "Marks feed the false-positive rate and the training export");
  return card("Was this right?", why, h("div", { class: "body" }, controls, advice));
}

/** @param {import("./api.js").Snippet} snippet */
function snippet({ toml, explanation, verified, outcome }) {
  if (toml === null) return [h("p", {}, explanation)];
  const code = h("pre", { class: "specimen snippet", tabindex: 0 }, toml);
  async function copy() {
    // Browsers keep the clipboard from pages on plain HTTP, other than on localhost.
    getSelection()?.selectAllChildren(code);
    await navigator.clipboard?.writeText(code.textContent ?? "");
    toast(navigator.clipboard ? "Copied." : "Selected: press Ctrl+C to copy.");
  }
  const proof = verified
    ? badge(
        "false_positive",
        `Checked: the text now ${outcome === "allow" ? "passes" : "passes with a warning"}`,
      )
    : badge("detected", "Not checked against the text");
  const next = h(
    "small",
    {},
    "Merge it into gateway.toml. ",
    h("code", {}, "promptgate replay"),
    " shows what else it changes.",
  );
  return [h("p", {}, explanation), code, h("div", { class: "tools" }, button("Copy", copy), proof, next)];
}
