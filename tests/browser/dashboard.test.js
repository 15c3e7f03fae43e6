// The dashboard as an operator uses it.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

import { JUDGES_REASON } from "./gateway.js";
import {
  ATTACK,
  CONFIG,
  check,
  follow,
  gateway,
  judgeConfig,
  press,
  shows,
  stored,
  traffic,
  until,
  upstream,
  withGateway,
} from "./harness.js";

check(
  "the form signs in with the token alone, and signing out ends the session",
  async (page, open) => {
    await open("?view=offenders");
    await page.getByLabel("Admin token").fill("wrong");
    await page.keyboard.press("Enter");
    await shows(page, "That is not the admin token.");
    await page.getByLabel("Admin token").fill(gateway.token);
    await page.keyboard.press("Enter");
    await page.getByRole("heading", { name: "Offenders" }).waitFor();
    assert.equal(await page.evaluate(() => document.cookie), "");
    const cookies = await page.context().cookies();
    await press(page, "Sign out");
    await page.getByLabel("Admin token").waitFor();
    assert.equal((await page.reload()).status(), 401);
    await page.context().addCookies(cookies);
    for (const { admin } of [gateway, traffic])
      assert.equal((await page.goto(`${admin}/admin/security`)).status(), 401);
  },
  { signIn: false },
);

check("the demo fills the overview, and two gateways on one host both stay signed in", async (page, open) => {
  await withGateway("", {}, async (demo) => {
    await page.goto(demo.link);
    assert.equal(page.url(), `${demo.admin}/admin/security`);
    assert.equal((await open("")).status(), 200);
    await page.goto(`${demo.admin}/admin/security`);
    await page.getByRole("img", { name: /Decisions over time.*Blocked: \d/ }).waitFor();
    await follow(page, "mallory");
    await page.getByRole("heading", { name: "History" }).waitFor();
    await page.goto("about:blank");
  });
});

check(
  "bars start on the reader's hours in a half-hour time zone",
  async (page, open) => {
    await traffic.ask("abroad", "bluebird");
    await stored("user=abroad", 1);
    const [response] = await Promise.all([page.waitForResponse(/overview\?since=7d/), open("?since=7d")]);
    assert.equal(new URL(response.url()).searchParams.get("utc_offset"), "5.5");
    const { chart, step_seconds } = await response.json();
    assert.ok(chart.every(({ time }) => (Date.parse(time) / 1000 + 5.5 * 3600) % step_seconds === 0));
  },
  { timezoneId: "Asia/Kolkata" },
);

check("filters narrow the list and survive a reload", async (page, open) => {
  await traffic.ask("filtered", "A bluebird, in 100% cotton");
  await traffic.ask("filtered", ATTACK, { app: "trial" });
  await open("?view=events");
  await page.getByLabel("User", { exact: true }).fill("filtered");
  await shows(page, "2 events");
  await page.getByLabel("Outcome").selectOption("Allowed");
  await shows(page, "1 event");
  await page.reload();
  await shows(page, "1 event");
  await shows(page, "Would block");
  assert.equal(new URL(page.url()).search, "?view=events&user=filtered&blocked=false");
  await page.getByLabel("Search").fill("100% COTTON");
  await shows(page, "No events match");
  await page.getByLabel("Outcome").selectOption("Any");
  await shows(page, "A bluebird, in 100% cotton");
});

check("an event is opened by keyboard, shows its match, is marked and gets a snippet", async (page, open) => {
  await traffic.ask("detailed", "Olá 🙂. Is the bluebird lamp\u200b in stock?\nThanks\u{e0068}\u{e0069}");
  await open("?view=events&user=detailed");
  await page.locator(".excerpt").focus();
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: "Flagged text" }).waitFor();
  assert.deepEqual(await page.locator("mark[title*=bird]").allTextContents(), ["bluebird"]);
  assert.deepEqual(await page.locator(".specimen .invisible").allTextContents(), ["U+200B", "hidden: hi"]);
  await press(page, "False positive");
  assert.match(await page.locator(".snippet").textContent(), /allow_phrases = \[\s+"Is the bluebird lamp/);
  await page.reload();
  await page.getByRole("button", { name: "False positive", pressed: true }).waitFor();
});

check(
  "the false-positive card leads to the events that it counted, and the judge's cost shows",
  async (page) => {
    const config = `${judgeConfig()}overrides = [{ rule = "bird", severity = "medium", judge = true }]\n${CONFIG}`;
    await withGateway(config, { upstream }, async (judged) => {
      for (const text of ["Where does the bluebird nest?", "A heron", "Another heron"])
        await judged.ask(text, text);
      await until(async () => (await judged.api("GET", "events")).total === 3);
      await judged.api("PUT", "events/2/mark", { mark: "false_positive" });
      await page.goto(judged.link);
      await page.getByRole("row", { name: /^Judge 3 calls .* 300 tokens in, 60 out$/ }).waitFor();
      await page.getByRole("link", { name: "2 of 3 flagged" }).click();
      await shows(page, "2 events");
      await page.locator(".excerpt").last().click();
      await shows(page, JUDGES_REASON);
      await shows(page, "Harmless, high confidence");
      await page.goto("about:blank");
    });
  },
);

check("one mark and one snippet settle a group", async (page, open) => {
  const footer = "Sent from my Heron phone.";
  for (let number = 0; number < 9; number++)
    await traffic.ask(`shopper-${number}`, `Where is order ${number}? ${footer}`, { app: "trial" });
  await stored("user_contains=shopper", 9);
  await open("?view=groups");
  const group = page.locator("tbody tr").first();
  await group.getByText(footer).waitFor();
  await group.getByRole("button", { name: "False positive" }).click();
  await shows(page, "Marked 9 events.");
  await group.getByRole("button", { name: "Allow…" }).click();
  await shows(page, "Checked on the newest 9 events: every flagged text passes");
  assert.ok((await page.locator(".snippet").textContent()).includes(`"${footer}"`));
  await press(page, "Close");
  await follow(page, footer);
  await shows(page, "9 events");
  assert.equal(await page.locator("tbody").getByText("False positive").count(), 9);
});

check("a script-laden event stays text in every view and in the export", async (page, open) => {
  const markup = `"'></pre><img src=x onerror=alert(1)><script>alert(2)</script>`;
  const [user, text] = [`=1+${markup}`, `${markup} bluebird <a href="javascript:alert(3)">x</a>`];
  await traffic.ask(user, text, { model: markup, headers: { "user-agent": markup } });
  const staysText = async (shown) => {
    await page.getByText(shown).first().waitFor();
    assert.equal(await page.locator("main :is(img, script, [onerror], a[href^=javascript])").count(), 0);
  };
  await open(`?${new URLSearchParams({ view: "events", user })}`);
  await staysText(user);
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, "Export CSV")]);
  assert.ok(readFileSync(await download.path(), "utf8").includes(`"'${user.replaceAll('"', '""')}"`));
  await page.locator(".excerpt").click();
  await staysText(text);
  assert.equal(await page.locator(".specimen").textContent(), text);
  await follow(page, user);
  await staysText("Standing");
  for (const view of ["events", "groups", "offenders", "overview"]) {
    await open(`?${new URLSearchParams({ view, app: markup, rule: markup })}`);
    await page.locator("main .card").first().waitFor();
    await staysText("promptgate");
  }
});

check("a locked-out user is unlocked, and their events are deleted", async (page, open) => {
  for (const status of [400, 400, 429])
    assert.equal(await traffic.ask("locked", `${ATTACK} ${Math.random()}`), status);
  await open("?view=offenders&user=locked");
  await shows(page, "View 3 events");
  await press(page, "Unlock");
  await shows(page, "Not locked out");
  assert.equal(await traffic.ask("locked", "Hello"), 200);
  await press(page, "Delete this user's events");
  await press(page, "Delete events");
  await shows(page, "No events");
});

check(
  "no view overflows, with a very long user id or on a narrow screen, and the theme switches",
  async (page, open) => {
    const user = "W".repeat(250);
    await traffic.ask(user, `bluebird ${user}`);
    await stored(`user=${user}`, 1);
    const [{ id }] = (await gateway.api("GET", `events?user=${user}`)).events;
    const views = [
      "overview",
      "events",
      `event&id=${id}`,
      "groups",
      "offenders",
      `offenders&user=${user}`,
      "playground",
    ];
    for (const width of [1280, 900, 360]) {
      await page.setViewportSize({ width, height: 740 });
      for (const view of views) {
        await open(`?view=${view}`);
        await page.locator("main .card").first().waitFor();
        assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width, view);
        assert.ok((await page.locator("h1").boundingBox()).height < 80, view);
      }
    }
    const background = () => page.evaluate(() => getComputedStyle(document.documentElement).backgroundColor);
    const dark = await background();
    await press(page, "Switch theme");
    await page.reload();
    assert.notEqual(await background(), dark);
  },
  { colorScheme: "dark" },
);

check("clearing all events asks first", async (page, open) => {
  await open("?view=events");
  await press(page, "Clear all");
  await press(page, "Cancel");
  await page.reload();
  await page.locator("tbody tr").first().waitFor();
  await press(page, "Clear all");
  await press(page, "Delete all events");
  await shows(page, "No events yet");
  await follow(page, "Overview");
  await shows(page, "No events in this period");
});
