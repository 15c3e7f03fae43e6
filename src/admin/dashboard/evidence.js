// The evidence behind a decision: each flagged text before and after, and each tool call's chain.

import { h } from "./dom.js";
import { edited, highlighted, inline } from "./text.js";
import { badge, card, findingsTable, risk, typeBadge } from "./widgets.js";

/** @type {Record<string, string>} */
const AUTHORS = {
  app: "The app's text",
  user: "The user's text",
  third_party: "A third party's text",
  model: "The model's text",
};

/** @type {Record<string, string>} */
const SOURCES = {
  app: "The app named it",
  user: "The user named it",
  record: "A field of a record",
  prose: "A third party's words",
  model: "The model's own",
  unknown: "Origin unknown",
};

/** @type {Record<string, [tone: string, done: string, would: string]>} */
const CALL_OUTCOMES = {
  allow: ["false_positive", "Allowed", "Allowed"],
  warn: ["detected", "Allowed with a warning", "Allowed with a warning"],
  ask: ["redacted", "Put to the user", "Would be put to the user"],
  block: ["blocked", "Stopped", "Would be stopped"],
};

/** @param {string} name */
const code = (name) => h("code", {}, inline(name));

/** @param {string} label @param {import("./dom.js").Child[]} content */
export const labelled = (label, ...content) =>
  h("div", { class: "labelled" }, h("h3", {}, label), ...content);

/**
 * @param {import("./api.js").Span} span
 * @param {{title?: string, aside?: import("./dom.js").Child, wasSent?: boolean}} options `wasSent` says that the
 *   request or reply which held it really went on.
 */
export function spanCard(span, { title = "Flagged text", aside, wasSent = false }) {
  const { text, findings, removed, tool } = span;
  const relation = span.definition ? "the definition of" : span.role === "arguments" ? "a call to" : "from";
  const about = h(
    "div",
    { class: "tools" },
    typeBadge({ ...span, blocked: span.type === "blocked" }),
    risk(findings[0]?.severity ?? "low", span.score),
    h("span", { class: "muted" }, AUTHORS[span.origin], tool && `, ${relation} `, tool && code(tool)),
  );
  const matches = findings.flatMap(({ highlight, rule }) => (highlight ? [{ span: highlight, rule }] : []));
  const before = text
    ? highlighted(text, matches, removed)
    : h("p", { class: "muted" }, "No text is stored for this event.");
  const after = afterwards(span, wasSent);
  const body = h(
    "div",
    { class: "body" },
    about,
    after ? [labelled("Before", before), after] : before,
    text && span.truncated && h("small", {}, "This is only a part of the text that was scanned."),
  );
  return card(
    title,
    aside,
    body,
    findings.length > 0 && findingsTable(findings),
    span.judge && judgement(span.judge),
  );
}

/** What went on in the text's place, or would have. @param {import("./api.js").Span} span @param {boolean} wasSent */
function afterwards({ type, action, direction, text, removed, instead }, wasSent) {
  if (action !== "redact") return null;
  const reader = direction === "request" ? "the model" : "the user";
  const label =
    wasSent && type === "redacted" ? `After: what ${reader} got` : `After: what ${reader} would have got`;
  if (instead !== null) return labelled(label, edited("", [{ start: 0, end: 0, instead }]));
  return text && removed.length > 0 && labelled(label, edited(text, removed));
}

/** @param {import("./api.js").Judgement} judge */
export function judgement(judge) {
  const [verdict, reason] =
    judge.status === "failed"
      ? [badge("plain", "No answer"), judge.error]
      : [
          badge(
            judge.malicious ? "blocked" : "false_positive",
            `${judge.malicious ? "Malicious" : "Harmless"}, ${judge.confidence} confidence`,
          ),
          judge.reason,
        ];
  const patterns = judge.status === "failed" ? [] : judge.patterns.map((it) => badge("plain", inline(it)));
  return h(
    "div",
    { class: "body judgement" },
    h("div", { class: "tools" }, h("h3", {}, "Judge"), verdict, patterns),
    h("p", {}, inline(reason)),
  );
}

/** @param {import("./api.js").Call} call */
export function callCard(call) {
  const [tone, done, would] = CALL_OUTCOMES[call.outcome] ?? ["plain", call.outcome, call.outcome];
  const outcome = call.enforced || done === would ? badge(tone, done) : badge("would", would);
  const reason = h("p", {}, inline(call.reason), call.rule && " Rule: ", call.rule && code(call.rule));
  const chains = call.destinations.length
    ? call.destinations.map((it) => chain(call, it))
    : chain(call, null);
  return card(
    "Tool call",
    outcome,
    h("div", { class: "body" }, reason, chains),
    call.judge && judgement(call.judge),
  );
}

/**
 * This passage, in this result, gave this value to this call.
 * @param {import("./api.js").Call} call @param {import("./api.js").Destination | null} destination
 */
function chain({ tool, effect }, destination) {
  /** @type {(label: import("./dom.js").Child, content: import("./dom.js").Child) => HTMLElement} */
  const link = (label, content) => h("li", {}, h("small", {}, label), content);
  const { argument, value, origin = "unknown", source_tool, passage, highlight } = destination ?? {};
  const source = source_tool ? ["This passage, in the result of ", code(source_tool)] : "This passage";
  return h(
    "ol",
    { class: "chain" },
    passage && link(source, highlighted(passage, highlight ? [{ span: highlight, rule: "the value" }] : [])),
    destination &&
      link(
        passage
          ? "gave this value"
          : source_tool
            ? ["The result of ", code(source_tool), " gave"]
            : "This value",
        h(
          "div",
          { class: "tools" },
          value ? code(value) : h("span", { class: "muted" }, "not stored"),
          badge(origin === "prose" ? "blocked" : "plain", SOURCES[origin]),
        ),
      ),
    link(
      destination ? "to this call" : "The call",
      h("div", { class: "tools" }, code(argument ? `${tool}(${argument})` : tool), badge("plain", effect)),
    ),
  );
}
