// The list of events, with its filters and pages.

import { api, query, request } from "./api.js";
import { go, h, href, live } from "./dom.js";
import { excerpt } from "./text.js";
import {
  MARKS,
  PERIODS,
  TYPES,
  ago,
  appOptions,
  badge,
  button,
  callerLink,
  confirmed,
  counted,
  empty,
  field,
  heading,
  number,
  risk,
  select,
  table,
  toast,
  typeBadge,
} from "./widgets.js";

const PAGE_SIZE = 25;
const FILTERS = ["search", "user", "rule", "type", "blocked", "action", "risk", "app", "mark", "since"];

/** @param {import("./dom.js").Context} context */
export function eventsView({ params, status, signal }) {
  let filter = Object.fromEntries(FILTERS.map((name) => [name, params[name]]));
  /** @type {{before?: string, after?: string}} */
  let cursor = { before: params.before, after: params.after };
  const follow = h("input", {
    type: "checkbox",
    role: "switch",
    checked: params.live !== "off",
    onchange: apply,
  });
  const address = () => ({ view: "events", ...filter, live: follow.checked ? null : "off" });

  const results = live(
    signal,
    () => api.events({ ...filter, ...cursor, limit: PAGE_SIZE }),
    (page) => {
      const events = cursor.after ? [...page.events].reverse() : page.events;
      const filtered = Object.values(filter).some(Boolean) || Boolean(cursor.before ?? cursor.after);
      const content = events.length
        ? [eventsTable(events), pager(page, cursor, address())]
        : nothing(filtered);
      return h("section", { class: "card" }, content);
    },
    () => follow.checked,
  );

  const form = filterForm(filter, status);
  let typing = 0;
  function apply() {
    if (signal.aborted) return;
    filter = Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)]));
    cursor = {};
    history.replaceState(history.state, "", href(address()));
    results.refresh();
  }
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", (event) => {
    clearTimeout(typing);
    typing = setTimeout(apply, event.target instanceof HTMLSelectElement ? 0 : 250);
  });

  const tools = [
    h("label", { class: "switch" }, follow, "Live"),
    button("Export CSV", () => download(filter, "csv")),
    button("Export JSONL", () => download(filter, "jsonl")),
    button("Clear all", clearAll, { class: "danger" }),
  ];
  return [heading("Events", "One for each request that was not clean.", tools), form, results.element];
}

/** @param {Record<string, string | undefined>} filter @param {import("./api.js").Status} status */
function filterForm(filter, status) {
  /** @type {(label: string, name: string, placeholder: string) => HTMLElement} */
  const text = (label, name, placeholder) =>
    field(
      label,
      h("input", {
        type: "search",
        name,
        placeholder,
        value: filter[name],
        autocomplete: "off",
        spellcheck: "false",
      }),
    );
  /** @type {(label: string, name: string, options: Record<string, string>) => HTMLElement} */
  const choice = (label, name, options) =>
    field(label, select(name, { "": "Any", ...options }, filter[name]));
  const { all, ...periods } = PERIODS;
  return h(
    "form",
    { class: "filters", role: "search" },
    text("Search", "search", "Text, address or request id"),
    text("User", "user", "Id or address"),
    text("Rule", "rule", "Rule id"),
    choice("Type", "type", TYPES),
    choice("Outcome", "blocked", { true: "Blocked", false: "Allowed" }),
    choice("Policy says", "action", { block: "Block", redact: "Redact", warn: "Warn", allow: "Allow" }),
    choice("Risk", "risk", { high: "High", medium: "Medium", low: "Low" }),
    choice("App", "app", appOptions(status)),
    choice("Mark", "mark", { none: "Unmarked", ...MARKS }),
    field("Period", select("since", { "": all, ...periods }, filter.since === "all" ? "" : filter.since)),
  );
}

/** @param {import("./api.js").StoredEvent[]} events */
export function eventsTable(events) {
  const rows = events.map((event) => {
    const rules = [...new Set(event.findings.map((finding) => finding.rule))];
    const link = {
      class: "excerpt",
      href: href({ view: "event", id: event.id }),
      "data-key": `event ${event.id}`,
    };
    const about = [
      event.role === "tool" && "tool text",
      event.direction === "response" && "reply",
      rules.join(", "),
    ];
    return [
      typeBadge(event),
      [
        h(
          "a",
          link,
          (event.text ?? event.detail ?? "").trim() || rules.length ? excerpt(event) : `Event ${event.id}`,
        ),
        h(
          "small",
          {},
          event.mark && badge("plain", MARKS[event.mark]),
          about.filter(Boolean).join(" · ") || event.route,
        ),
      ],
      rules.length > 0 && risk(event.risk, event.score),
      [callerLink(event), h("small", {}, event.app)],
      ago(event.time),
    ];
  });
  return table("events", ["Decision", "Text", "Risk", "User", "Time"], rows);
}

/**
 * @param {import("./api.js").Page} page
 * @param {{before?: string, after?: string}} cursor
 * @param {import("./api.js").Params} address
 */
function pager({ events, next, total, total_capped }, { before, after }, address) {
  const ids = events.map((event) => event.id);
  /** @type {(label: string, exists: unknown, to: import("./api.js").Params) => HTMLElement} */
  const step = (label, exists, to) =>
    exists
      ? h("a", { class: "button", href: href({ ...address, ...to }), "data-key": label }, label)
      : h("button", { disabled: true }, label);
  return h(
    "footer",
    {},
    h(
      "span",
      { role: "status" },
      total_capped ? `More than ${number(total)} events` : counted(total, "event"),
    ),
    h(
      "nav",
      { class: "tools", "aria-label": "Pages" },
      step("Newest", before ?? after, {}),
      step("Newer", after ? next : before, { after: Math.max(...ids) }),
      step("Older", after ?? next, { before: Math.min(...ids) }),
    ),
  );
}

/** @param {boolean} filtered */
function nothing(filtered) {
  return filtered
    ? empty(
        "No events match",
        "Widen the period, or ",
        h("a", { href: href({ view: "events" }) }, "remove the filters"),
        ".",
      )
    : empty(
        "No events yet",
        "Blocked, flagged and redacted requests appear here as they happen. Clean ones leave no record.",
      );
}

/** @param {import("./api.js").Params} filter @param {string} format */
async function download(filter, format) {
  const response = await request("GET", `export${query({ ...filter, format })}`);
  const file = URL.createObjectURL(await response.blob());
  h("a", { href: file, download: `promptgate-events.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(file), 60000);
  if (response.headers.has("x-promptgate-next"))
    toast("The file holds only the newest 16 MB. “promptgate events” exports everything.");
}

async function clearAll() {
  const consequence =
    "Every stored event is deleted, whatever the filters, and its mark with it. This cannot be undone.";
  if (!(await confirmed("Clear all events?", consequence, "Delete all events"))) return;
  const { deleted } = await api.deleteEvents({ all: "true" });
  toast(`Deleted ${counted(deleted, "event")}.`);
  go(href({ view: "events" }));
}
