// Content that refreshes itself, and holds still while somebody is using it.

import { fill, h, messageOf } from "./dom.js";

const REFRESH_MS = 3000;
const LISTS = "tbody, .ranking";

// A control that is drawn anew between press and release gets no click.
let isPressed = false;
addEventListener("pointerdown", () => (isPressed = true), true);
for (const type of ["pointerup", "pointercancel", "blur"]) addEventListener(type, () => (isPressed = false));

/**
 * Whether a list is under the pointer, has the keyboard's focus, or has been scrolled into.
 * @param {Element} element
 */
const isInUse = (element) =>
  [...element.querySelectorAll(LISTS)].some(
    (list) => list.matches(":hover, :has(:focus-visible)") || list.getBoundingClientRect().top < 0,
  );

/**
 * The rows that are shown, in their order, each with its fresh values.
 * @template Row
 * @param {Row[]} shown @param {Row[]} fresh @param {(row: Row) => unknown} key
 */
export const inPlace = (shown, fresh, key) =>
  shown.map((row) => fresh.find((other) => key(other) === key(row)) ?? row);

/**
 * What to say of fresh rows that are not shown yet.
 * @template Row
 * @param {Row[]} shown @param {Row[]} fresh @param {(row: Row) => unknown} key
 */
export function changes(shown, fresh, key) {
  const known = shown.map(key);
  const added = fresh.filter((row) => !known.includes(key(row))).length;
  return added ? `${added} new` : fresh.map(key).join() !== known.join() && "New order";
}

/**
 * @template T
 * @typedef {object} Source
 * @property {() => Promise<T>} load
 * @property {(data: T, refresh: () => Promise<void>) => import("./dom.js").Child} draw
 * @property {() => boolean} [isLive] Whether it is loaded again every few seconds.
 * @property {(shown: T, fresh: T) => {data: T, news: string | false}} [hold] What to show while a list is in use,
 *   so that no row moves, and the label of the button that shows the rest.
 */

/**
 * An element that shows what `load` gives. A load that fails leaves what is there, under a notice.
 * @template T
 * @param {import("./dom.js").Context} context @param {Source<T>} source
 */
export function live({ signal, memory }, { load, draw, isLive = () => true, hold }) {
  const notices = h("div", { class: "notices", "aria-live": "polite" });
  const content = h("div", { class: "stack" }, h("p", { class: "loading" }, "Loading…"));
  let shown = /** @type {T | undefined} */ (memory.shown);
  let [drawn, latest, loading] = ["", 0, false];

  /** @param {T} data */
  function show(data) {
    memory.shown = shown = data;
    // Drawing only what has changed keeps a selection alive; the minute keeps "5 min ago" true.
    const state = JSON.stringify([data, new Date().getMinutes()]);
    if (state !== drawn) fill(content, draw(data, refresh));
    drawn = state;
  }

  /** @param {"tick" | "refresh" | "replace"} why @returns {Promise<void>} */
  async function update(why) {
    const turn = ++latest;
    loading = true;
    const outcome = await load().then(
      (data) => ({ data }),
      (error) => ({ problem: messageOf(error) }),
    );
    if (turn !== latest || signal.aborted) return;
    loading = false;
    if (why === "tick" && isPressed) return;
    if ("problem" in outcome) {
      const text = shown
        ? `This could not be refreshed, and may be out of date. ${outcome.problem}`
        : outcome.problem;
      const retry = h("button", { class: "quiet", onclick: () => update(why) }, "Try again");
      return fill(shown ? notices : content, h("p", { class: "alert", role: "alert" }, text, retry));
    }
    const held = why !== "replace" && shown && isInUse(content) ? hold?.(shown, outcome.data) : undefined;
    const reveal = () => replace().then(() => content.getBoundingClientRect().top < 0 && scrollTo(0, 0));
    fill(
      notices,
      held?.news && h("button", { class: "solid news", "data-key": "news", onclick: reveal }, held.news),
    );
    show(held?.data ?? outcome.data);
  }

  /** Loads the same list again, as after an action on one of its rows. @type {() => Promise<void>} */
  const refresh = () => update("refresh");
  /** Loads another list, as after a change of filter. */
  const replace = () => update("replace");

  const timer = setInterval(() => isLive() && !loading && !document.hidden && update("tick"), REFRESH_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  if (shown) show(shown);
  refresh();
  return { element: h("div", {}, notices, content), replace, shown: () => shown };
}
