// Offenders, their lock-outs, and one user's history.

import { api } from "./api.js";
import { fill, h, href } from "./dom.js";
import { eventsTable, hold } from "./events.js";
import { changes, inPlace, live } from "./live.js";
import { inline } from "./text.js";
import {
  ago,
  badge,
  button,
  callerLink,
  card,
  confirmed,
  counted,
  duration,
  empty,
  heading,
  number,
  numberedPages,
  periodSwitch,
  table,
  toast,
} from "./widgets.js";

const PAGE_SIZE = 50;

/** @param {import("./api.js").Offender} offender */
const keyOf = ({ app, key_id, user, address }) =>
  JSON.stringify([app, key_id, user, user === null && address]);

/** @param {import("./dom.js").Context} context */
export function offendersView(context) {
  if (context.params.user) return userView(context.params.user, context);
  const params = { ...context.params };
  const since = params.since ?? "7d";
  const results = live(context, {
    load() {
      const { app, offset, search } = params;
      return api.offenders({ since, app, offset, user_contains: search?.trim(), limit: PAGE_SIZE });
    },
    hold: (shown, fresh) => ({
      data: { ...fresh, offenders: inPlace(shown.offenders, fresh.offenders, keyOf) },
      news: changes(shown.offenders, fresh.offenders, keyOf),
    }),
    draw({ offenders, total }, refresh) {
      const content = offenders.length
        ? [offendersTable(offenders, refresh), numberedPages(params, PAGE_SIZE, total, "offender")]
        : nobody(params.search?.trim());
      return h("section", { class: "card" }, content);
    },
  });
  const user = h("input", {
    type: "search",
    value: params.search,
    placeholder: "Find a user or address",
    "aria-label": "Find a user or address",
  });
  const periods = h("div", {}, periodSwitch(params, since));
  const find = h("form", { role: "search", onsubmit: (event) => event.preventDefault() }, user);
  let typing = 0;
  find.addEventListener("input", () => {
    params.search = user.value;
    delete params.offset;
    history.replaceState(history.state, "", href(params));
    fill(periods, periodSwitch(params, since));
    clearTimeout(typing);
    typing = setTimeout(results.replace, 250);
  });
  const subtitle = `The users with the most blocked prompts${params.app ? ` in ${params.app}` : ""}.`;
  return [heading("Offenders", subtitle, find, periods), results.element];
}

/** @param {string | undefined} search */
function nobody(search) {
  if (!search)
    return empty(
      "No offenders",
      "Users appear here when their prompts are blocked, or would be outside monitor mode.",
    );
  const events = h("a", { href: href({ view: "events", user: search }) }, "search all events");
  return empty("No offender matches", "Widen the period, or ", events, ".");
}

/** @param {string} user @param {import("./dom.js").Context} context */
function userView(user, context) {
  const results = live(context, {
    async load() {
      const [{ offenders }, page] = await Promise.all([
        api.offenders({ user }),
        api.events({ user, limit: 15 }),
      ]);
      return { offenders, page };
    },
    hold(shown, fresh) {
      const { data, news } = hold(shown.page, fresh.page);
      return { data: { offenders: inPlace(shown.offenders, fresh.offenders, keyOf), page: data }, news };
    },
    draw({ offenders, page: { events, total } }, refresh) {
      const link = { href: href({ view: "events", user, exact: "true" }), "data-key": "all" };
      return [
        offenders.length > 0 && card("Standing", null, offendersTable(offenders, refresh)),
        total > 0
          ? card("History", h("a", link, `View ${counted(total, "event")}`), eventsTable(events))
          : h("section", { class: "card" }, empty("No events", "Nothing is stored for this user.")),
      ];
    },
  });
  async function erase() {
    const consequence = [
      "Every event of ",
      h("b", {}, inline(user)),
      " is deleted, in every app. This cannot be undone. A lock-out stays in force.",
    ];
    if (!(await confirmed("Delete this user's events?", consequence, "Delete events"))) return;
    toast(`Deleted ${counted((await api.deleteEvents({ user })).deleted, "event")}.`);
    await results.replace();
  }
  return [
    heading(
      user,
      "This user's lock-outs and latest events.",
      button("Delete this user's events", erase, { class: "danger" }),
    ),
    results.element,
  ];
}

/** @param {import("./api.js").Offender[]} offenders @param {() => Promise<void>} refresh */
function offendersTable(offenders, refresh) {
  const rows = offenders.map((offender) => {
    const { app, key_id, user, address, offences, last_time, locked_seconds } = offender;
    async function unlock() {
      await api.unlock(offender);
      offender.locked_seconds = null;
      toast("Unlocked, and the strikes are forgotten.");
      await refresh();
    }
    const lockout = locked_seconds !== null && [
      badge("blocked", `Locked out for ${duration(locked_seconds)}`),
      button("Unlock", unlock, { "data-key": `unlock ${keyOf(offender)}` }),
    ];
    return [
      [callerLink(offender), h("small", {}, user === null ? "no user id" : address)],
      [app, h("small", {}, `key ${key_id}`)],
      h("b", { "data-unit": "blocked" }, number(offences)),
      last_time ? ago(last_time) : h("span", { class: "muted" }, "No events"),
      h("div", { class: "tools" }, lockout || h("span", { class: "muted" }, "Not locked out")),
    ];
  });
  return table("offenders", ["User", "App", "Blocked prompts", "Latest", "Lock-out"], rows);
}
