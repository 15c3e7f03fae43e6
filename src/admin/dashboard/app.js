// The frame round the views: signing in, navigation and the theme.

import { ApiError, api, request } from "./api.js";
import { fill, go, h, href, messageOf } from "./dom.js";
import { eventView } from "./event.js";
import { eventsView } from "./events.js";
import { offendersView } from "./offenders.js";
import { overviewView } from "./overview.js";
import { playgroundView } from "./playground.js";
import { badge, button, field, icon, toasts } from "./widgets.js";

const VIEWS = new Map([
  ["events", eventsView],
  ["event", eventView],
  ["offenders", offendersView],
  ["playground", playgroundView],
]);
const SECTIONS = /** @type {const} */ ([
  ["overview", "Overview"],
  ["events", "Events"],
  ["offenders", "Offenders"],
  ["playground", "Playground"],
]);
const STATUS_MS = 10000;

const brand = () =>
  h("div", { class: "brand" }, h("img", { src: "/admin/assets/icon.svg", alt: "" }), "promptgate");
let leaving = new AbortController();

/** Stops whatever the current view still does. */
function leave() {
  leaving.abort();
  leaving = new AbortController();
  return leaving.signal;
}

/** Draws the view that the address names. */
async function show() {
  const signal = leave();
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

  const main = h("main", { class: "stack" }, banner, view({ params, status, signal }));
  const first = !document.querySelector(".sidebar");
  const section = params.view === "event" ? "events" : view === overviewView ? "overview" : params.view;
  fill(document.body, sidebar(section, status), main, toasts);
  if (!first && document.activeElement === document.body) main.querySelector("h1")?.focus();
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
  const signOut = () => request("DELETE", "session").then(signInForm);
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

document.addEventListener("click", (event) => {
  const link = event.target instanceof Element ? event.target.closest("a") : null;
  if (
    link?.pathname !== location.pathname ||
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

const theme = localStorage.getItem("theme");
if (theme) document.documentElement.dataset.theme = theme;
show();
