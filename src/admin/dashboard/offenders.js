// Offenders, their lock-outs, and one user's history.

import { api } from "./api.js";
import { go, h, href, live } from "./dom.js";
import { eventsTable } from "./events.js";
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
  periodSwitch,
  table,
  toast,
} from "./widgets.js";

/** @param {import("./dom.js").Context} context */
export function offendersView({ params, signal }) {
  if (params.user) return userView(params.user, signal);
  const since = params.since ?? "7d";
  const results = live(
    signal,
    () => api.offenders({ since, app: params.app }),
    ({ offenders }, refresh) => {
      const none = empty(
        "No offenders",
        "Users appear here when their prompts are blocked, or would be outside monitor mode.",
      );
      return h("section", { class: "card" }, offenders.length ? offendersTable(offenders, refresh) : none);
    },
  );
  const user = h("input", {
    type: "search",
    placeholder: "Find a user or address",
    "aria-label": "Find a user or address",
  });
  const find = h("form", { role: "search" }, user);
  find.addEventListener("submit", (event) => {
    event.preventDefault();
    go(href({ view: "offenders", user: user.value }));
  });
  const subtitle = `The users with the most blocked prompts${params.app ? ` in ${params.app}` : ""}.`;
  return [heading("Offenders", subtitle, find, periodSwitch(params, since)), results.element];
}

/** @param {string} user @param {AbortSignal} signal */
function userView(user, signal) {
  const results = live(
    signal,
    () => Promise.all([api.offenders({ user }), api.events({ user, limit: 15 })]),
    ([{ offenders }, { events, total }], refresh) => {
      if (total === 0)
        return h(
          "section",
          { class: "card" },
          empty("No events", "Nothing is stored for this user. The id must match exactly."),
        );
      const all = h(
        "a",
        { href: href({ view: "events", user }), "data-key": "all" },
        `View ${counted(total, "event")}`,
      );
      return [
        offenders.length > 0 && card("Standing", null, offendersTable(offenders, refresh)),
        card("History", all, eventsTable(events)),
      ];
    },
  );
  async function erase() {
    const consequence = [
      "Every event of ",
      h("b", {}, inline(user)),
      " is deleted, in every app. This cannot be undone.",
    ];
    if (!(await confirmed("Delete this user's events?", consequence, "Delete events"))) return;
    toast(`Deleted ${counted((await api.deleteEvents({ user })).deleted, "event")}.`);
    await results.refresh();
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
      toast("Unlocked, and the strikes are forgotten.");
      await refresh();
    }
    const lockout = locked_seconds !== null && [
      badge("blocked", `Locked out for ${duration(locked_seconds)}`),
      button("Unlock", unlock, { "data-key": `unlock ${app} ${key_id} ${user ?? address}` }),
    ];
    return [
      [callerLink(offender), h("small", {}, user === null ? "no user id" : address)],
      [app, h("small", {}, `key ${key_id}`)],
      h("b", { "data-unit": "blocked" }, number(offences)),
      ago(last_time),
      h("div", { class: "tools" }, lockout || h("span", { class: "muted" }, "Not locked out")),
    ];
  });
  return table("offenders", ["User", "App", "Blocked prompts", "Latest", "Lock-out"], rows);
}
