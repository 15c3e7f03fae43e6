// The overview: totals, the chart, top rules and top offenders.

import { api } from "./api.js";
import { chart } from "./chart.js";
import { go, h, href } from "./dom.js";
import { live } from "./live.js";
import {
  TYPES,
  appOptions,
  badge,
  callerLink,
  card,
  counted,
  duration,
  empty,
  heading,
  number,
  periodSwitch,
  select,
  table,
} from "./widgets.js";

/** @typedef {import("./api.js").Overview} Overview */
/** @typedef {(filter: import("./api.js").Params) => string} EventsLink */

/** @param {import("./dom.js").Context} context */
export function overviewView(context) {
  const { params, status } = context;
  const scope = { since: params.since ?? "24h", app: params.app };
  /** @type {EventsLink} */
  const events = (filter) => href({ view: "events", ...scope, ...filter });
  const apps = select("app", { "": "All apps", ...appOptions(status) }, scope.app);
  apps.ariaLabel = "App";
  apps.addEventListener("change", () => go(href({ ...params, app: apps.value })));

  const offset = -new Date().getTimezoneOffset() / 60;
  const load = () =>
    Promise.all([
      api.overview({ ...scope, utc_offset: offset }),
      api.offenders({ ...scope, limit: 7 }),
      api.status(),
    ]);
  /** @param {Awaited<ReturnType<typeof load>>} data */
  function draw([overview, { offenders }, { costs }]) {
    if (overview.total === 0) return [figures(overview, events), nothingYet(), costsCard(costs)];
    const everyone = h(
      "a",
      { href: href({ view: "offenders", ...scope }), "data-key": "everyone" },
      "View all",
    );
    return [
      figures(overview, events),
      card(
        "Decisions over time",
        h("small", {}, `Each bar is ${duration(overview.step_seconds)}`),
        chart(overview),
        legend(overview, events),
      ),
      h(
        "div",
        { class: "pair" },
        card("Top rules", h("small", {}, "Events"), topRules(overview, events)),
        card("Top offenders", everyone, topOffenders(offenders)),
      ),
      costsCard(costs),
    ];
  }
  const { element } = live(context, { load, draw, hold: (shown) => ({ data: shown, news: false }) });
  return [
    heading(
      "Overview",
      "What the gateway found, and what it did.",
      status.apps.length > 1 && apps,
      periodSwitch(params, scope.since),
    ),
    element,
  ];
}

/** @param {import("./api.js").Cost[]} costs */
function costsCard(costs) {
  const rows = costs.map(
    ({ model, calls, failures, cache_hits, seconds, input_tokens, output_tokens, windows }) => [
      model === "judge" ? "Judge" : "Remote classifier",
      [counted(calls, "call"), failures > 0 && h("small", {}, `${number(failures)} failed`)],
      counted(cache_hits, "text"),
      calls > 0 ? `${number(Math.round((1000 * seconds) / calls))} ms` : "–",
      model === "judge"
        ? `${number(input_tokens)} tokens in, ${number(output_tokens)} out`
        : counted(windows, "window"),
    ],
  );
  const columns = ["Model", "Asked", "Known already", "Mean wait", "Used"];
  const scope = h("small", {}, "All apps, since this replica started");
  return rows.length > 0 && card("Cost of outside models", scope, table("costs", columns, rows));
}

function nothingYet() {
  const help = empty(
    "No events in this period",
    "Clean requests leave no record. Point an app at the gateway, try a text in the ",
    h("a", { href: href({ view: "playground" }) }, "playground"),
    ", or start with ",
    h("code", {}, "promptgate --demo"),
    " to see sample traffic.",
  );
  return h("section", { class: "card" }, help);
}

/** @param {Overview} overview @param {EventsLink} events */
function figures(overview, events) {
  /** @type {(label: string, value: string, note: string, filter: import("./api.js").Params) => HTMLElement} */
  const figure = (label, value, note, filter) =>
    h(
      "a",
      { class: "card figure", href: events(filter), "data-key": label },
      h("span", {}, label),
      h("b", {}, value),
      h("small", {}, note),
    );
  const {
    total,
    marked,
    blocked,
    would_block,
    false_positives,
    flagged,
    false_positive_rate: rate,
  } = overview;
  // Until somebody has looked, 0% would be a claim and not a measurement.
  const known = rate !== null && marked + false_positives > 0;
  return h(
    "div",
    { class: "figures" },
    figure("Events", number(total), `${number(marked)} marked by you`, {}),
    figure("Refused", number(blocked), "Blocked or rate limited", { blocked: "true" }),
    would_block > 0
      ? figure("Would block", number(would_block), "Let through in monitor mode", {
          blocked: "false",
          action: "block",
        })
      : figure("Redacted", number(overview.types.redacted ?? 0), "Passed without the passage", {
          type: "redacted",
        }),
    figure(
      "False-positive rate",
      known ? `${(100 * rate).toFixed(1)}%` : "–",
      known ? `${number(false_positives)} of ${number(flagged)} flagged` : "Mark events to measure it",
      { mark: "cleared" },
    ),
  );
}

/** @param {Overview} overview @param {EventsLink} events */
function legend({ types }, events) {
  const present = Object.keys(TYPES).filter((type) => types[type]);
  const keys = present.map((type) =>
    h(
      "a",
      { class: `key tone-${type}`, href: events({ type }), "data-key": type },
      TYPES[type],
      h("b", {}, number(types[type] ?? 0)),
    ),
  );
  return h("div", { class: "legend" }, keys);
}

/** @param {{name: import("./dom.js").Child, note: import("./dom.js").Child, count: number}[]} rows */
function ranking(rows) {
  const most = Math.max(1, ...rows.map(({ count }) => count));
  const items = rows.map(({ name, note, count }) => {
    const meter = h("i");
    meter.style.width = `${(100 * count) / most}%`;
    return h(
      "li",
      {},
      h("span", { class: "name" }, name, note),
      h("span", { class: "meter" }, meter),
      h("b", {}, number(count)),
    );
  });
  return h("ol", { class: "ranking" }, items);
}

/** @param {Overview} overview @param {EventsLink} events */
function topRules({ rules }, events) {
  if (rules.length === 0)
    return empty("No rule matched", "These events came from limits, or from what could not be read.");
  const rows = rules.slice(0, 7).map(({ rule, events: count, false_positives }) => ({
    name: h("a", { class: "mono", href: events({ rule, exact: "true" }), "data-key": `rule ${rule}` }, rule),
    note: false_positives > 0 && h("small", {}, counted(false_positives, "false positive")),
    count,
  }));
  return ranking(rows);
}

/** @param {import("./api.js").Offender[]} offenders */
function topOffenders(offenders) {
  if (offenders.length === 0) return empty("No offenders", "No user's prompt was blocked in this period.");
  const severalApps = offenders.some(({ app }) => app !== "default");
  const rows = offenders.map((offender) => ({
    name: callerLink(offender),
    note: [
      severalApps && h("small", {}, offender.app),
      offender.locked_seconds !== null && badge("blocked", "Locked out"),
    ],
    count: offender.offences,
  }));
  return ranking(rows);
}
