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

/**
 * Text with its matches marked. Spans count UTF-8 bytes and may overlap.
 * @param {string} text
 * @param {{span: [number, number], rule: string}[]} matches
 */
export function highlighted(text, matches) {
  const bytes = new TextEncoder().encode(text);
  const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
  const cuts = [...new Set([0, bytes.length, ...matches.flatMap(({ span }) => span)])].sort((a, b) => a - b);
  const parts = cuts.slice(1).flatMap((end, at) => {
    const start = cuts[at] ?? 0;
    const part = visible(decoder.decode(bytes.subarray(start, end)));
    const rules = new Set(
      matches.filter(({ span }) => span[0] <= start && end <= span[1]).map(({ rule }) => rule),
    );
    // The classifier marks whole passages, which would drown the words that a rule points at.
    const faint = rules.size === 1 && rules.has("classifier");
    return rules.size ? [h("mark", { title: [...rules].join(", "), class: faint && "faint" }, part)] : part;
  });
  return h("pre", { class: "specimen", tabindex: 0, role: "region", "aria-label": "The text" }, parts);
}

/**
 * One line of an event's text that begins near its first match.
 * @param {import("./api.js").StoredEvent} event
 */
export function excerpt({ text, detail, findings }) {
  if (!text) return inline((detail ?? findings[0]?.label ?? "").slice(0, 200));
  const start = findings.find((finding) => finding.highlight)?.highlight?.[0] ?? 0;
  const before = new TextDecoder().decode(new TextEncoder().encode(text).subarray(0, start));
  const from = before.length > 60 ? before.length : 0;
  const line = [...text.slice(from, from + 400).replace(/[ \t\r\n]+/g, " ")].slice(0, 160).join("");
  return inline(from ? `…${line}` : line);
}
