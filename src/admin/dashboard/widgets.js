// The pieces that views share.

import { fill, h, href, messageOf, svg } from "./dom.js";
import { inline } from "./text.js";

/** @typedef {import("./dom.js").Child} Child */

/** Event types, in the order that the chart stacks them. @type {Record<string, string>} */
export const TYPES = {
  blocked: "Blocked",
  redacted: "Redacted",
  detected: "Detected",
  rate_limit_exceeded: "Rate limited",
  false_positive: "Cleared by judge",
  not_inspected: "Not inspected",
};

/** @type {Record<string, string>} */
export const MARKS = { false_positive: "False positive", attack: "True attack" };

export const PERIODS = { "24h": "24 hours", "7d": "7 days", "30d": "30 days", all: "All" };

const ICONS = {
  overview: "M4 20V11M10 20V4M16 20v-6M21 20H3",
  events: "M9 6h11M9 12h11M9 18h11M4 6h.01M4 12h.01M4 18h.01",
  groups: "M4 4h7v7H4zM14 4h6v4h-6zM14 11h6v9h-6zM4 14h7v6H4z",
  offenders: "M12 12a4 4 0 1 0 0-8 4 4 0 0 0 0 8M4.5 20a7.5 6 0 0 1 15 0",
  playground: "M5 7l5 5-5 5M13 18h6",
  theme: "M12 21a9 9 0 1 0 0-18 9 9 0 0 0 0 18M12 3v18M12 9l5-4M12 15l8-7M13 20l8-7",
  leave: "M10 4H5v16h5M15 8l4 4-4 4M19 12H9",
  shield: "M12 3l8 3v6c0 4.5-3.5 8-8 9-4.5-1-8-4.5-8-9V6zM8.5 12l2.5 2.5 4.5-5",
};

/** @param {keyof typeof ICONS} name */
export const icon = (name) =>
  svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: ICONS[name] }));

/** @param {number} value */
export const number = (value) => value.toLocaleString("en");

/** @param {number} value @param {string} noun */
export const counted = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 60) return `${Math.round(seconds)} s`;
  if (seconds < 3600) return `${Math.round(seconds / 60)} min`;
  return seconds < 86400 ? `${Math.round(seconds / 3600)} h` : counted(Math.round(seconds / 86400), "day");
}

/** @param {string} time */
export const fullTime = (time) =>
  new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });

/** @param {string} time */
export function ago(time) {
  const seconds = (Date.now() - Date.parse(time)) / 1000;
  return h(
    "time",
    { datetime: time, title: fullTime(time) },
    seconds < 60 ? "just now" : `${duration(seconds)} ago`,
  );
}

/** @param {string} tone @param {Child} label */
export const badge = (tone, label) => h("span", { class: `badge tone-${tone}` }, label);

/** @param {{type: string, action: string, blocked: boolean}} decision */
export function typeBadge({ type, action, blocked }) {
  if (action === "block" && !blocked) return badge("would", "Would block");
  if (action === "redact" && type === "detected") return badge("would", "Would redact");
  return badge(type, TYPES[type] ?? type);
}

/** @param {string} level @param {number} [score] */
export const risk = (level, score) =>
  h("span", { class: `risk tone-${level}` }, level, score !== undefined && h("small", {}, score.toFixed(2)));

/** A link to a caller's history. @param {{user: string | null, address: string}} caller */
export function callerLink({ user, address }) {
  const name = user ?? address;
  return h("a", { href: href({ view: "offenders", user: name }), "data-key": `user ${name}` }, inline(name));
}

/** @param {string} title @param {Child} subtitle @param {Child[]} tools */
export const heading = (title, subtitle, ...tools) =>
  h(
    "header",
    { class: "heading" },
    h("div", {}, h("h1", { tabindex: -1 }, visibleTitle(title)), h("p", {}, subtitle)),
    h("div", { class: "tools" }, ...tools),
  );

/** @param {string} title */
function visibleTitle(title) {
  document.title = `${title} · promptgate`;
  return inline(title);
}

/** @param {string} title @param {Child} aside @param {Child[]} content */
export const card = (title, aside, ...content) =>
  h("section", { class: "card" }, h("header", {}, h("h2", {}, title), aside), ...content);

/** @param {string} title @param {Child[]} help */
export const empty = (title, ...help) =>
  h("div", { class: "empty" }, icon("shield"), h("h3", {}, title), h("p", {}, ...help));

/** @param {string} name @param {string[]} columns @param {Child[][]} rows */
export function table(name, columns, rows) {
  const head = columns.map((column) => h("th", { scope: "col" }, column));
  const body = rows.map((cells) =>
    h(
      "tr",
      {},
      cells.map((cell) => h("td", {}, cell)),
    ),
  );
  return h("table", { class: name }, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body));
}

/** @param {string} label @param {HTMLElement} control */
export function field(label, control) {
  control.id = `field-${control.getAttribute("name")}`;
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control);
}

/**
 * A value that is not among the options, from an old link say, is added, so that no filter works unseen.
 * @param {string} name @param {Record<string, string>} options @param {string} [current]
 */
export function select(name, options, current = "") {
  const all = Object.entries(options).sort(([a], [b]) => Number(b === "") - Number(a === ""));
  if (current && !Object.hasOwn(options, current)) all.push([current, current]);
  const items = all.map(([value, label]) => h("option", { value, selected: value === current }, label));
  return h("select", { name, "data-key": name }, items);
}

/** @param {import("./api.js").Status} status */
export const appOptions = (status) => Object.fromEntries(status.apps.map(({ name }) => [name, name]));

/**
 * Links that show the same view with another value of one parameter.
 * @param {string} title @param {Record<string, string>} params @param {string} name
 * @param {Record<string, string>} options @param {string} current
 */
export function segments(title, params, name, options, current) {
  const links = Object.entries(options).map(([value, label]) => {
    const address = href({ ...params, offset: null, [name]: value });
    return h("a", { href: address, "aria-current": value === current && "true", "data-key": value }, label);
  });
  return h("nav", { class: "segments", "aria-label": title }, links);
}

/** @param {Record<string, string>} params @param {string} current */
export const periodSwitch = (params, current) => segments("Period", params, "since", PERIODS, current);

/**
 * The foot of a list: how long it is, and links to its other pages.
 * @param {string} count @param {Record<string, import("./api.js").Params | false>} steps
 */
export function pages(count, steps) {
  const links = Object.entries(steps).map(([label, to]) =>
    to
      ? h("a", { class: "button", href: href(to), "data-key": label }, label)
      : h("button", { disabled: true }, label),
  );
  return h(
    "footer",
    {},
    h("span", { role: "status" }, count),
    h("nav", { class: "tools", "aria-label": "Pages" }, links),
  );
}

/** @param {Record<string, string>} params @param {number} size @param {number} total @param {string} noun */
export function numberedPages(params, size, total, noun) {
  const offset = Number(params.offset) || 0;
  const steps = {
    Previous: offset > 0 && { ...params, offset: offset > size ? offset - size : null },
    Next: offset + size < total && { ...params, offset: offset + size },
  };
  return pages(counted(total, noun), total > size ? steps : {});
}

export const toasts = h("div", { class: "toasts", role: "status" });

/** @param {string} message */
export function toast(message) {
  const note = h("p", {}, message);
  fill(toasts, note);
  setTimeout(() => note.remove(), 6000);
}

/**
 * A button that ignores clicks while its action runs, and reports the action's failure.
 * @param {Child} label @param {() => unknown} action @param {import("./dom.js").Attributes} [attributes]
 */
export function button(label, action, attributes = {}) {
  const element = h("button", { type: "button", ...attributes }, label);
  element.addEventListener("click", async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    try {
      await action();
    } catch (error) {
      toast(messageOf(error));
    }
    element.ariaBusy = null;
  });
  return element;
}

/** Shows something over the page until it is closed. @param {string} title @param {Child} content */
export function popUp(title, content) {
  const dialog = h("dialog", { class: "wide stack", "aria-label": title });
  dialog.addEventListener("close", () => dialog.remove());
  const close = button("Close", () => dialog.close(), { autofocus: true });
  fill(dialog, h("h2", {}, title), content, h("div", { class: "tools" }, close));
  document.body.append(dialog);
  dialog.showModal();
}

/**
 * Asks before something that cannot be undone.
 * @param {string} question @param {Child} consequence @param {string} verb
 * @returns {Promise<boolean>}
 */
export function confirmed(question, consequence, verb) {
  const dialog = h("dialog", { "aria-labelledby": "question" });
  const cancel = button("Cancel", () => dialog.close(), { autofocus: true });
  const proceed = button(verb, () => dialog.close("yes"), { class: "danger solid" });
  fill(
    dialog,
    h("h2", { id: "question" }, question),
    h("p", {}, consequence),
    h("div", { class: "tools" }, cancel, proceed),
  );
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}

/** @param {import("./api.js").Finding[]} findings */
export function findingsTable(findings) {
  const rows = findings.map(({ rule, label, category, severity, matched, start, end }) => [
    [
      h("a", { class: "mono", href: href({ view: "events", rule, exact: "true" }) }, rule),
      h("small", {}, [...new Set([label, category.replaceAll("_", " ")])].join(" · ")),
    ],
    risk(severity),
    h("span", { class: "match" }, inline([...(matched ?? "")].slice(0, 300).join(""))),
    `${start}–${end}`,
  ]);
  return table("findings", ["Rule", "Severity", "Match", "Bytes"], rows);
}
