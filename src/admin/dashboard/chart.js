// Decisions over time, as stacked bars.

import { h } from "./dom.js";
import { TYPES, fullTime, number } from "./widgets.js";

/** @param {Record<string, number>} types */
const sum = (types) => Object.values(types).reduce((total, count) => total + count, 0);

/** A round step such that four of them reach `highest`. @param {number} highest */
function gridStep(highest) {
  const least = Math.max(1, highest / 4);
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 3, 4, 5, 6, 8].find((factor) => factor * power >= least) ?? 10);
}

/** @param {number} seconds @param {number} bars @returns {Intl.DateTimeFormatOptions} */
function axisFormat(seconds, bars) {
  if (seconds < 60) return { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
  if (seconds * bars <= 26 * 3600) return { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  if (seconds * bars <= 7 * 86400)
    return { weekday: "short", hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  return { month: "short", day: "numeric" };
}

/** @param {import("./api.js").Bar} bar @param {number} top @param {string | false} label */
function column({ time, types }, top, label) {
  const present = Object.keys(TYPES).filter((type) => types[type]);
  const segments = present.map((type) => {
    const segment = h("i", { class: `tone-${type}` });
    segment.style.height = `${(100 * (types[type] ?? 0)) / top}%`;
    return segment;
  });
  const lines = present.map((type) =>
    h("span", { class: `key tone-${type}` }, TYPES[type], h("b", {}, number(types[type] ?? 0))),
  );
  const tip = present.length > 0 && h("div", { class: "tip" }, h("small", {}, fullTime(time)), lines);
  return h("div", { class: "bar" }, segments, tip, label && h("span", { class: "tick" }, label));
}

/** @param {import("./api.js").Overview} overview */
export function chart({ chart: bars, step_seconds: seconds, types }) {
  const step = gridStep(Math.max(...bars.map((bar) => sum(bar.types))));
  const format = new Intl.DateTimeFormat([], axisFormat(seconds, bars.length));
  const every = Math.ceil(bars.length / 6);
  const columns = bars.map((bar, at) =>
    column(bar, 4 * step, at % every === 1 && format.format(new Date(bar.time))),
  );
  const grid = [4, 3, 2, 1, 0].map((line) => h("div", {}, h("span", {}, number(line * step))));
  const totals = Object.entries(types).map(([type, count]) => `${TYPES[type]}: ${count}`);
  return h(
    "div",
    { class: "chart", role: "img", "aria-label": `Decisions over time. ${totals.join(", ")}` },
    h("div", { class: "grid" }, grid),
    h("div", { class: "bars" }, columns),
  );
}
