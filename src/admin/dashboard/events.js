// The list of events, with its filters and pages.

import { api, query, request } from "./api.js";
import { go, h, href } from "./dom.js";
import { inPlace, live } from "./live.js";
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
  pages,
  risk,
  select,
  table,
  toast,
  typeBadge,
} from "./widgets.js";

const PAGE_SIZE = 25;
const FILTERS = [
  "search",
  "user",
  "rule",
  "type",
  "blocked",
  "action",
  "risk",
  "app",
  "mark",
  "since",
  "cause",
];

/** @typedef {import("./api.js").Page} Page */
/** @typedef {{before?: string, after?: string, page?: string}} Cursor */

/** @param {import("./dom.js").Context} context */
export function eventsView(context) {
  const { params, status, signal } = context;
  let filter = Object.fromEntries(FILTERS.map((name) => [name, params[name]]));
  // A link names a whole user or rule. What is typed may be a part of one.
  let exact = params.exact;
  /** @type {Cursor} */
  let cursor = { before: params.before, after: params.after, page: params.page };
  const follow = h("input", {
    type: "checkbox",
    role: "switch",
    checked: params.live !== "off",
    onchange: remember,
  });
  const address = () => ({ view: "events", ...filter, exact, live: follow.checked ? null : "off" });
  function remember() {
    if (!signal.aborted) history.replaceState(history.state, "", href({ ...address(), ...cursor }));
  }
  function conditions() {
    const { user, rule, ...rest } = filter;
    return exact ? filter : { ...rest, user_contains: user?.trim(), rule_contains: rule?.trim() };
  }

  /** @returns {Promise<Page>} */
  async function load() {
    const { before, after } = cursor;
    const page = await api.events({ ...conditions(), before, after, limit: PAGE_SIZE });
    if (!after) return page;
    if (page.next !== null) return { ...page, events: page.events.toReversed() };
    // Nothing is newer, so this is the first page, where new events arrive.
    cursor = {};
    remember();
    return load();
  }
  const results = live(context, {
    load,
    hold,
    isLive: () => follow.checked,
    draw(page) {
      const filtered = Object.values(filter).some(Boolean) || Boolean(cursor.before);
      if (page.events.length === 0) return h("section", { class: "card" }, nothing(filtered));
      const count = page.total_capped
        ? `More than ${number(page.total)} events`
        : counted(page.total, "event");
      return h(
        "section",
        { class: "card" },
        eventsTable(page.events),
        pages(count, steps(page, cursor, address())),
      );
    },
  });

  const form = filterForm(filter, status);
  let [typing, isPending] = [0, false];
  async function apply() {
    clearTimeout(typing);
    if (signal.aborted) return;
    const typed = Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)]));
    if (["user", "rule"].some((name) => typed[name] !== (filter[name] ?? ""))) exact = undefined;
    [filter, cursor] = [{ ...typed, cause: filter.cause }, {}];
    remember();
    const turn = typing;
    await results.replace();
    if (turn === typing) isPending = false;
  }
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", (event) => {
    clearTimeout(typing);
    [typing, isPending] = [setTimeout(apply, event.target instanceof HTMLSelectElement ? 0 : 250), true];
  });
  // Until the list has caught up with the form, its links are those of the old filter.
  results.element.addEventListener("click", async (event) => {
    const link = event.target instanceof Element && isPending && event.target.closest("a");
    if (!link) return;
    const isStep = Boolean(link.closest("footer"));
    if (isStep) event.preventDefault();
    await apply();
    const page = results.shown();
    const older = isStep && link.dataset.key === "Older" && page && steps(page, cursor, address()).Older;
    if (older && !signal.aborted) go(href(older));
  });

  const group =
    params.cause &&
    h(
      "p",
      { class: "muted" },
      "These are the events of one group. ",
      h("a", { href: href({ view: "events" }) }, "Show all events"),
    );
  const tools = [
    h("label", { class: "switch" }, follow, "Live"),
    button("Export CSV", () => download(conditions(), "csv")),
    button("Export JSONL", () => download(conditions(), "jsonl")),
    button("Clear all", clearAll, { class: "danger" }),
  ];
  return [heading("Events", "One for each request that was not clean.", tools), form, group, results.element];
}

/** Keeps the rows that are shown, and counts the newer ones. @param {Page} shown @param {Page} fresh */
export function hold(shown, fresh) {
  const newer = fresh.events.filter(({ id }) => id > (shown.events[0]?.id ?? 0)).length;
  // Past a page of them, only the totals tell.
  const count =
    newer < fresh.events.length || newer === 0 ? newer : Math.max(newer, fresh.total - shown.total);
  const events = inPlace(shown.events, fresh.events, ({ id }) => id);
  return { data: { ...(count ? shown : fresh), events }, news: count > 0 && `${number(count)} new` };
}

/**
 * The addresses of the pages around this one.
 * @param {Page} page @param {Cursor} cursor @param {import("./api.js").Params} address
 */
function steps({ events, next }, { before, after, page }, address) {
  const ids = events.map((event) => event.id);
  const isFirst = !before && !after;
  const position = isFirst ? 1 : Number(page) || NaN;
  return {
    Newest: !isFirst && address,
    Newer:
      !isFirst &&
      (position === 2 ? address : { ...address, after: Math.max(...ids), page: position - 1 || null }),
    Older: Boolean(after ?? next) && { ...address, before: Math.min(...ids), page: position + 1 || null },
  };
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
    text("User", "user", "Part of an id or address"),
    text("Rule", "rule", "Part of a rule's id"),
    choice("Type", "type", TYPES),
    choice("Outcome", "blocked", { true: "Blocked", false: "Allowed" }),
    choice("Policy says", "action", { block: "Block", redact: "Redact", warn: "Warn", allow: "Allow" }),
    choice("Risk", "risk", { high: "High", medium: "Medium", low: "Low" }),
    choice("App", "app", appOptions(status)),
    choice("Mark", "mark", { none: "Unmarked", ...MARKS, cleared: "False positive or cleared" }),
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
      event.spans.length > 1 && `${event.spans.length} texts`,
      event.repeats > 0 && `resent ${counted(event.repeats, "time")}`,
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
