// Events grouped by their cause, so that one mark and one snippet settle many.

import { api } from "./api.js";
import { go, h, href } from "./dom.js";
import { changes, inPlace, live } from "./live.js";
import { suggestion } from "./snippet.js";
import { inline } from "./text.js";
import {
  MARKS,
  ago,
  appOptions,
  button,
  counted,
  empty,
  heading,
  number,
  numberedPages,
  periodSwitch,
  popUp,
  segments,
  select,
  table,
  toast,
} from "./widgets.js";

const PAGE_SIZE = 25;

/** @typedef {import("./api.js").Group} Group */

/** @param {Group} group */
const keyOf = (group) => group.cause;

/** @param {import("./dom.js").Context} context */
export function groupsView(context) {
  const { params, status } = context;
  const scope = { since: params.since ?? "24h", app: params.app, action: params.action };
  const [by, offset] = [params.by ?? "passage", Number(params.offset) || 0];
  const results = live(context, {
    load: () => api.groups({ ...scope, by, offset, limit: PAGE_SIZE }),
    hold: (shown, fresh) => ({
      data: { ...fresh, groups: inPlace(shown.groups, fresh.groups, keyOf) },
      news: changes(shown.groups, fresh.groups, keyOf),
    }),
    draw({ groups, total }, refresh) {
      const columns = [
        "Events",
        by === "passage" ? "Passage" : by === "rule" ? "Rule" : "Tool",
        "Latest",
        "Review",
      ];
      const rows = groups.map((group) => row(group, scope, refresh));
      const content = rows.length
        ? [table("groups", columns, rows), numberedPages(params, PAGE_SIZE, total, "group")]
        : empty("No groups", "No event in this period has a cause of this kind.");
      return h("section", { class: "card" }, content);
    },
  });

  /** @type {(label: string, name: "app" | "action", options: Record<string, string>) => HTMLElement} */
  const narrowing = (label, name, options) => {
    const choice = select(name, options, scope[name]);
    choice.ariaLabel = label;
    choice.addEventListener("change", () => go(href({ ...params, offset: null, [name]: choice.value })));
    return choice;
  };
  const tools = h(
    "div",
    { class: "tools" },
    segments("Group by", params, "by", { passage: "By passage", rule: "By rule", tool: "By tool" }, by),
    narrowing("Policy says", "action", { "": "Any action", block: "Block", redact: "Redact", warn: "Warn" }),
    status.apps.length > 1 && narrowing("App", "app", { "": "All apps", ...appOptions(status) }),
  );
  const subtitle = "Events with the same cause, largest group first.";
  return [heading("Groups", subtitle, periodSwitch(params, scope.since)), tools, results.element];
}

/** @param {Group} group @param {import("./api.js").Params} scope @param {() => Promise<void>} refresh */
function row(group, scope, refresh) {
  const { cause, label, events, users, stopped, false_positives, attacks, last_id, rules } = group;
  const [filter, unmarked] = [{ ...scope, cause }, events - false_positives - attacks];
  const allow = () => popUp("How to allow this group", suggestion(api.groupSnippet(filter)));
  const marks = Object.entries(MARKS).map(([mark, name]) => {
    const isSet = (mark === "attack" ? attacks : false_positives) === events;
    async function toggle() {
      // Events that were marked one by one keep their marks, and those that came since are not marked unseen.
      const these = { ...filter, last_id, mark: unmarked ? "none" : null };
      const { marked } = await api.markAll(these, isSet ? null : mark);
      toast(`${isSet ? "Unmarked" : "Marked"} ${counted(marked, "event")}.`);
      await refresh();
    }
    return button(name, toggle, { "aria-pressed": String(isSet), "data-key": `${mark} ${cause}` });
  });
  const about = [
    counted(users, "user"),
    stopped > 0 && `${number(stopped)} to block or cut`,
    unmarked < events && `${number(unmarked)} unmarked`,
    !cause.startsWith("rule:") && rules.join(", "),
  ];
  return [
    h("b", { "data-unit": "events" }, number(events)),
    [
      h("a", { href: href({ view: "events", ...filter }), "data-key": cause }, inline(label)),
      h("small", {}, about.filter(Boolean).join(" · ")),
    ],
    ago(group.last_time),
    h(
      "div",
      { class: "tools" },
      marks,
      button("Allow…", allow, { class: "quiet", "data-key": `allow ${cause}` }),
    ),
  ];
}
