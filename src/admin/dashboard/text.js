// Hostile text shown as it is: matches highlighted, invisible characters made visible.

import { h } from "./dom.js";

/** Runs of tag characters, which spell out hidden ASCII, or any other single character that draws nothing. */
const INVISIBLE =
  /([\u{e0020}-\u{e007e}]+|(?![\t\n]|\r\n|(?<=\p{Emoji})\u{fe0f})[\p{Cc}\p{Cf}\p{DI}\p{Zl}\p{Zp}])/u;

/** @param {string} character */
const codeOf = (character) => character.codePointAt(0) ?? 0;

/** @param {string} hidden */
function chip(hidden) {
  if (codeOf(hidden) >= 0xe0020 && codeOf(hidden) <= 0xe007e) {
    const spelt = [...hidden].map((tag) => String.fromCharCode(codeOf(tag) - 0xe0000)).join("");
    return h(
      "span",
      { class: "invisible", title: "Text hidden in Unicode tag characters" },
      `hidden: ${spelt}`,
    );
  }
  const code = codeOf(hidden).toString(16).toUpperCase().padStart(4, "0");
  return h("span", { class: "invisible", title: "An invisible character" }, `U+${code}`);
}

/** @param {string} text */
export const visible = (text) => text.split(INVISIBLE).map((part, at) => (at % 2 ? chip(part) : part));

/** A short hostile value, kept from reordering what stands round it. @param {string} text */
export const inline = (text) => h("bdi", {}, visible(text));

/** Gives parts of a text by their offsets in UTF-8, as the gateway counts them. @param {string} text */
export function slicer(text) {
  const [bytes, decoder] = [new TextEncoder().encode(text), new TextDecoder("utf-8", { ignoreBOM: true })];
  /** @type {(start: number, end?: number) => string} */
  return (start, end) => decoder.decode(bytes.subarray(start, end));
}

/**
 * A box of text that opens scrolled to `focus`.
 * @param {string} label @param {import("./dom.js").Leaf[]} parts @param {HTMLElement} [focus]
 */
export function specimen(label, parts, focus) {
  const box = h("pre", { class: "specimen", tabindex: 0, role: "region", "aria-label": label }, parts);
  // It has a size only once it is in the page.
  const observer = new ResizeObserver(() => {
    box.scrollTop = (focus?.offsetTop ?? 0) - box.clientHeight / 3;
    observer.disconnect();
  });
  observer.observe(box);
  return box;
}

/**
 * Text with its matches marked and its removed parts struck out. Matches may overlap; the gravest comes first.
 * @param {string} text
 * @param {{span: [number, number], rule: string}[]} matches
 * @param {import("./api.js").Removal[]} [removed]
 */
export function highlighted(text, matches, removed = []) {
  const slice = slicer(text);
  const edges = [
    ...matches.flatMap(({ span }) => span),
    ...removed.flatMap(({ start, end }) => [start, end]),
  ];
  const cuts = [...new Set([0, Infinity, ...edges])].sort((a, b) => a - b);
  // The classifier marks whole passages, which would drown the words that a rule points at.
  const leading = matches.find(({ rule }) => rule !== "classifier") ?? matches[0];
  let focus;
  const parts = cuts.slice(1).flatMap((end, at) => {
    const start = cuts[at] ?? 0;
    let part = /** @type {(string | HTMLElement)[]} */ (visible(slice(start, end)));
    const rules = new Set(
      matches.filter(({ span }) => span[0] <= start && end <= span[1]).map(({ rule }) => rule),
    );
    if (rules.size) {
      const faint = rules.size === 1 && rules.has("classifier");
      const mark = h("mark", { title: [...rules].join(", "), class: faint && "faint" }, part);
      if (start === leading?.span[0]) focus = mark;
      part = [mark];
    }
    return removed.some((it) => it.start <= start && end <= it.end) ? [h("del", {}, part)] : part;
  });
  return specimen("The text", parts, focus);
}

/** Text with each removed part replaced. @param {string} text @param {import("./api.js").Removal[]} removed */
export function edited(text, removed) {
  const slice = slicer(text);
  const notices = removed.map(({ instead }) => h("ins", {}, visible(instead)));
  const parts = removed.flatMap(({ start }, at) => [
    ...visible(slice(removed[at - 1]?.end ?? 0, start)),
    notices[at],
  ]);
  return specimen("The text afterwards", [...parts, ...visible(slice(removed.at(-1)?.end ?? 0))], notices[0]);
}

/**
 * One line of an event's text that begins near its first match.
 * @param {import("./api.js").StoredEvent} event
 */
export function excerpt({ text, detail, findings, calls: [call] }) {
  if (!text && call && call.outcome !== "allow")
    return inline(`${call.tool}(${call.destinations.map(({ value }) => value).join(", ")})`.slice(0, 200));
  if (!text) return inline((detail ?? findings[0]?.label ?? "").slice(0, 200));
  const start = findings.find((finding) => finding.highlight)?.highlight?.[0] ?? 0;
  const before = slicer(text)(0, start);
  const from = before.length > 60 ? before.length : 0;
  const line = [...text.slice(from, from + 400).replace(/[ \t\r\n]+/g, " ")].slice(0, 160).join("");
  return inline(from ? `…${line}` : line);
}
