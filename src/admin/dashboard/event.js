// One event: what happened, its evidence, the operator's mark, and the config that would allow it.

import { api } from "./api.js";
import { fill, go, h, href } from "./dom.js";
import { callCard, labelled, spanCard } from "./evidence.js";
import { live } from "./live.js";
import { suggestion } from "./snippet.js";
import { inline, visible } from "./text.js";
import {
  MARKS,
  ago,
  button,
  callerLink,
  card,
  counted,
  findingsTable,
  fullTime,
  heading,
  risk,
  typeBadge,
} from "./widgets.js";

/** @typedef {import("./api.js").StoredEvent} StoredEvent */

/** @param {import("./dom.js").Context} context */
export function eventView(context) {
  const { id } = context.params;
  const back = button("← Back", () =>
    history.state?.inside ? history.back() : go(href({ view: "events" })),
  );
  const { element } = live(context, { load: () => api.event(Number(id)), draw, isLive: () => false });
  return [heading(`Event ${id}`, "What was found, and what the gateway did about it.", back), element];
}

/** @param {StoredEvent} event */
function draw(event) {
  const { id, spans, spans_omitted, calls, findings } = event;
  const scanned = findings.length > 0 || spans.length > 0;
  const texts = spans.map((span, at) => {
    const retry =
      span.text && h("a", { href: href({ view: "playground", event: id, span: at }) }, "Open in playground");
    const title = spans.length > 1 ? `Flagged text ${at + 1} of ${spans.length}` : undefined;
    const wasSent = !event.blocked || (span.direction === "request" && event.direction === "response");
    return spanCard(span, { title, aside: retry, wasSent });
  });
  const stopped = calls.filter((call) => call.outcome !== "allow").map(callCard);
  const allowed = calls.filter((call) => call.outcome === "allow").map(callCard);
  const omitted = h("p", { class: "body muted" }, "The request had more flagged text than is stored.");
  const evidence = [
    // The gravest evidence comes first, and a call has no text of its own.
    ...(event.text === null ? [...stopped, ...texts] : [...texts, ...stopped]),
    spans_omitted > 0 && card("All findings", null, omitted, findingsTable(findings)),
    ...allowed,
  ];
  return h(
    "div",
    { class: "split" },
    h(
      "div",
      { class: "stack" },
      summaryCard(event),
      evidence[0],
      scanned && reviewCard(event),
      evidence.slice(1),
    ),
    card("Details", null, details(event, scanned)),
  );
}

/** @param {StoredEvent} event */
function summaryCard(event) {
  const { detail, answer, repeats, last_repeat } = event;
  const body = h(
    "div",
    { class: "body" },
    h("p", {}, outcome(event)),
    detail && h("p", {}, visible(detail)),
    answer && labelled("What the user got instead", h("blockquote", {}, visible(answer))),
    last_repeat &&
      h("small", {}, `Sent again in ${counted(repeats, "later request")}, last `, ago(last_repeat), "."),
  );
  return card("What happened", null, body);
}

/** @param {StoredEvent} event */
function outcome({ type, direction, blocked, action, calls, text }) {
  const [subject, reader] =
    direction === "request" ? ["The request", "the model"] : ["The reply", "the user"];
  const isQuestion = text === null && calls[0]?.outcome === "ask";
  const monitored = `${subject} reached ${reader}, since this is only being monitored. Enforced,`;
  if (blocked) return `${subject} was refused, and did not reach ${reader}.`;
  if (action === "block") return `${monitored} it would have been refused.`;
  if (type === "redacted")
    return isQuestion
      ? "The call was withheld, and the user was asked."
      : `${subject} went on without the passage.`;
  if (action === "redact")
    return `${monitored} ${isQuestion ? "the user would have been asked first" : "it would have lost the passage"}.`;
  if (type === "not_inspected") return `${subject} went on, though not all of it could be inspected.`;
  return `${subject} went on, and was recorded.`;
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
    Profile: event.profile,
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
function reviewCard(event) {
  const [controls, advice] = [h("div", { class: "tools" }), h("div", { class: "suggestion" })];
  const suggest = () => fill(advice, suggestion(api.snippet(event.id)));
  function show() {
    const marks = Object.entries(MARKS).map(([value, label]) => {
      async function toggle() {
        event.mark = (await api.mark(event.id, value === event.mark ? null : value)).mark;
        show();
      }
      return button(label, toggle, { "aria-pressed": String(value === event.mark), "data-key": value });
    });
    const isFalse = event.mark === "false_positive";
    fill(controls, marks, !isFalse && button("How to allow this", suggest, { class: "quiet" }));
    if (isFalse) suggest();
    else fill(advice);
  }
  show();
  const why = h("small", {}, "Marks feed the false-positive rate and the training export");
  return card("Was this right?", why, h("div", { class: "body" }, controls, advice));
}
