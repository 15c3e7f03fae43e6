// The frame round the views: signing in, navigation and the theme.

import { ApiError, api, request } from "./api.js";
import { fill, go, h, href, messageOf } from "./dom.js";
import { eventView } from "./event.js";
import { eventsView } from "./events.js";
import { groupsView } from "./groups.js";
import { offendersView } from "./offenders.js";
import { overviewView } from "./overview.js";
import { playgroundView } from "./playground.js";
import { badge, button, field, icon, toasts } from "./widgets.js";

const VIEWS = new Map([
  ["events", eventsView],
  ["event", eventView],
  ["groups", groupsView],
  ["offenders", offendersView],
  ["playground", playgroundView],
]);
const SECTIONS = /** @type {const} */ ([
  ["overview", "Overview"],
  ["events", "Events"],
  ["groups", "Groups"],
  ["offenders", "Offenders"],
  ["playground", "Playground"],
]);
const STATUS_MS = 10000;
const REMEMBERED_PAGES = 20;

const brand = () =>
  h("div", { class: "brand" }, h("img", { src: "/admin/assets/icon.svg", alt: "" }), "promptgate");
let leaving = new AbortController();

/** Stops whatever the current view still does. */
function leave() {
  leaving.abort();
  leaving = new AbortController();
  return leaving.signal;
}

/** @type {Map<number, import("./dom.js").Context["memory"]>} */
const memories = new Map();
/** @type {import("./dom.js").Context["memory"]} */
let memory = {};

/** What is remembered of the current entry in the browser's history. */
function recall() {
  const entry = history.state?.entry ?? Math.random();
  history.replaceState({ ...history.state, entry }, "");
  const found = memories.get(entry) ?? {};
  memories.set(entry, found);
  for (const old of [...memories.keys()].slice(0, -REMEMBERED_PAGES)) memories.delete(old);
  return found;
}

/** Draws the view that the address names. */
async function show() {
  const signal = leave();
  memory.scroll = scrollY;
  const status = await api.status().catch((error) => {
    if (!signal.aborted)
      fill(
        document.body,
        h(
          "main",
          { class: "gate" },
          brand(),
          h("p", { class: "alert" }, messageOf(error)),
          button("Try again", show),
        ),
      );
  });
  if (!status || signal.aborted) return;

  const params = Object.fromEntries(
    [...new URLSearchParams(location.search)].filter(([name, value]) => value && name !== "token"),
  );
  const view = VIEWS.get(params.view ?? "") ?? overviewView;
  const banner = h("p", { class: "alert", role: "alert" });
  /** @param {import("./api.js").Status} latest */
  const warn = ({ store_problem }) =>
    fill(banner, store_problem && `Events are not being stored: ${store_problem}`);
  const timer = setInterval(() => document.hidden || api.status().then(warn, () => {}), STATUS_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  warn(status);

  memory = recall();
  const main = h("main", { class: "stack" }, banner, view({ params, status, signal, memory }));
  const first = !document.querySelector(".sidebar");
  const section = params.view === "event" ? "events" : view === overviewView ? "overview" : params.view;
  fill(document.body, sidebar(section, status), main, toasts);
  if (!first && document.activeElement === document.body)
    main.querySelector("h1")?.focus({ preventScroll: true });
  scrollTo(0, memory.scroll ?? 0);
}

/** @param {string | undefined} section @param {import("./api.js").Status} status */
function sidebar(section, { apps, version }) {
  const links = SECTIONS.map(([view, label]) =>
    h(
      "a",
      { href: href({ view: view === "overview" ? null : view }), "aria-current": view === section && "page" },
      icon(view),
      label,
    ),
  );
  const monitored = apps.filter((app) => app.mode === "monitor").length;
  const partly = monitored < apps.length ? `${monitored} of ${apps.length} monitoring` : "Monitoring only";
  async function signOut() {
    await request("DELETE", "session");
    sessionStorage.clear();
    signInForm();
  }
  return h(
    "aside",
    { class: "sidebar" },
    brand(),
    h("nav", { "aria-label": "Sections" }, links),
    h(
      "footer",
      {},
      h(
        "p",
        {},
        monitored ? badge("detected", partly) : badge("false_positive", "Enforcing"),
        h("small", {}, `v${version}`),
      ),
      button([icon("theme"), h("span", {}, "Switch theme")], switchTheme, { class: "quiet" }),
      button([icon("leave"), h("span", {}, "Sign out")], signOut, { class: "quiet" }),
    ),
  );
}

function signInForm() {
  leave();
  memories.clear();
  document.title = "Sign in · promptgate";
  const token = h("input", {
    type: "password",
    name: "token",
    required: true,
    autocomplete: "current-password",
  });
  const problem = h("p", { class: "alert", role: "alert" });
  if (new URLSearchParams(location.search).has("token")) {
    fill(problem, "That link is out of date. A new one is printed each time the gateway starts.");
    history.replaceState(null, "", href({}));
  }
  const form = h(
    "form",
    { class: "card body" },
    h("h1", {}, "Sign in"),
    h(
      "p",
      { class: "muted" },
      "Enter the value of ",
      h("code", {}, "PROMPTGATE_ADMIN_TOKEN"),
      ", or open the link that the gateway printed when it started.",
    ),
    field("Admin token", token),
    problem,
    h("button", { class: "solid" }, "Sign in"),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    request("POST", "session", { token: token.value }).then(show, (error) => {
      fill(
        problem,
        error instanceof ApiError && error.status === 401 ? "That is not the admin token." : messageOf(error),
      );
      token.select();
    });
  });
  fill(document.body, h("main", { class: "gate" }, brand(), form));
  token.focus();
}

function switchTheme() {
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const theme = (root.dataset.theme ?? system) === "dark" ? "light" : "dark";
  root.dataset.theme = theme;
  // Going back to the system's choice means following it again.
  if (theme === system) localStorage.removeItem("theme");
  else localStorage.setItem("theme", theme);
}

// The second click of a double-click would act again, or on whatever the first one put under the pointer.
addEventListener(
  "click",
  (event) => {
    if (event.detail < 2 || !(event.target instanceof Element) || !event.target.closest("a, button")) return;
    event.preventDefault();
    event.stopPropagation();
  },
  true,
);
document.addEventListener("click", (event) => {
  const link = event.target instanceof Element ? event.target.closest("a") : null;
  if (
    link?.pathname !== location.pathname ||
    event.defaultPrevented ||
    event.ctrlKey ||
    event.metaKey ||
    event.shiftKey ||
    event.altKey
  )
    return;
  event.preventDefault();
  go(link.href);
});
addEventListener("popstate", show);
addEventListener("signed-out", signInForm);

history.scrollRestoration = "manual";
const theme = localStorage.getItem("theme");
if (theme) document.documentElement.dataset.theme = theme;
show();
