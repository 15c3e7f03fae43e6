// Lists stay still under the hand, and keep their place.

import assert from "node:assert/strict";

import { ATTACK, check, follow, gateway, press, shows, stored, traffic, until } from "./harness.js";

/** Events that are nobody's strike. */
async function birds(user, from, to) {
  for (let number = from; number <= to; number++)
    await traffic.ask(user, `bluebird ${number}`, { app: "trial" });
  await stored(`user=${user}`, to);
}

async function lockOut(user) {
  for (const number of [1, 2]) assert.equal(await traffic.ask(user, `${ATTACK} Try ${number}.`), 400);
  await stored(`user=${user}`, 2);
}

const texts = (page) => page.locator(".excerpt").allTextContents();
const refreshed = (page, route) =>
  page.waitForResponse((response) => response.url().includes(`/api/${route}?`));
const parkPointer = (page) => page.mouse.move(0, 0);

async function aimAt(page, target) {
  await target.hover();
  const { x, y, width, height } = await target.boundingBox();
  return [x + width / 2, y + height / 2];
}

check("the Unlock that is aimed at is the one that is pressed, under traffic", async (page, open) => {
  for (const user of ["aim-one", "aim-two"]) await lockOut(user);
  await open("?view=offenders&search=aim-");
  const point = await aimAt(page, page.getByRole("row", { name: "aim-two" }).getByRole("button"));
  await lockOut("aim-three");
  await shows(page, "1 new");
  await page.mouse.dblclick(...point);
  await page.getByRole("row", { name: /aim-two.*Not locked out/ }).waitFor();
  const statuses = await Promise.all(
    ["aim-one", "aim-two", "aim-three"].map((user) => traffic.ask(user, "Hello")),
  );
  assert.deepEqual(statuses, [429, 200, 429]);
  await parkPointer(page);
  await shows(page, "aim-three");
});

check("a lock-out outlives the user's events, and can still be lifted", async (page, open) => {
  await lockOut("erased");
  await open("?view=offenders&user=erased");
  await press(page, "Delete this user's events");
  await press(page, "Delete events");
  await shows(page, "Nothing is stored for this user.");
  await page.getByText(/^Locked out for/).waitFor();
  await follow(page, "Offenders");
  await page.getByRole("row", { name: "erased" }).getByRole("button", { name: "Unlock" }).click();
  await shows(page, "Unlocked, and the strikes are forgotten.");
  assert.equal(await traffic.ask("erased", "Hello"), 200);
});

check("offenders have pages, and a part of an id finds a user or a rule", async (page, open) => {
  for (let number = 10; number < 65; number++)
    await traffic.ask(`Crowd-${number}`, "bluebird", { app: "trial" });
  await stored("user_contains=crowd", 55);
  await open("?view=offenders");
  await page.getByLabel("Find a user").fill("crowd");
  await shows(page, "55 offenders");
  await follow(page, "Next");
  await shows(page, "Crowd-10");
  assert.equal(await page.locator("tbody tr").count(), 5);
  await page.getByLabel("Find a user").fill("wd-33 ");
  await shows(page, "1 offender");

  await follow(page, "Events");
  await page.getByLabel("User", { exact: true }).fill("owd-1 ");
  await shows(page, "10 events");
  await page.getByLabel("Rule", { exact: true }).fill("hero");
  await shows(page, "No events match");
  await page.getByLabel("Rule", { exact: true }).fill("BIR ");
  await shows(page, "10 events");
});

check("a user's own link selects that user alone", async (page, open) => {
  await birds("jo", 1, 1);
  await birds("joanna", 1, 2);
  await open("?view=offenders&user=jo");
  await follow(page, "View 1 event");
  await shows(page, "1 event");
});

check("a filter typed just before Older stays", async (page, open) => {
  await birds("hasty", 1, 30);
  await birds("other", 1, 3);
  await open("?view=events");
  await page.getByRole("link", { name: "Older" }).waitFor();
  await page.evaluate(() => {
    const input = document.querySelector("[name=user]");
    input.value = "hasty";
    input.dispatchEvent(new Event("input", { bubbles: true }));
    document.querySelector("[data-key=Older]").click();
  });
  await shows(page, "bluebird 5");
  assert.deepEqual(
    await texts(page),
    [5, 4, 3, 2, 1].map((number) => `bluebird ${number}`),
  );
  assert.equal(await page.getByLabel("User", { exact: true }).inputValue(), "hasty");
});

check("new events wait while the pointer is on the list", async (page, open) => {
  await birds("still", 1, 2);
  await open("?view=events&user=still");
  const row = page.getByText("bluebird 2");
  const point = await aimAt(page, row);
  await birds("still", 3, 5);
  await shows(page, "3 new");
  assert.deepEqual(await aimAt(page, row), point);
  await press(page, "3 new");
  await shows(page, "bluebird 5");
});

check("Live resumes after Older and Newer, and flipping it keeps the page", async (page, open) => {
  await birds("paged", 1, 55);
  await open("?view=events&user=paged");
  await follow(page, "Older");
  await shows(page, "bluebird 30");
  await page.getByRole("switch").uncheck();
  await page.getByRole("switch").check();
  await refreshed(page, "events");
  assert.equal((await texts(page))[0], "bluebird 30");
  await follow(page, "Older");
  await shows(page, "bluebird 1");
  await follow(page, "Newer");
  await shows(page, "bluebird 30");
  await birds("paged", 56, 56);
  await follow(page, "Newer");
  await shows(page, "bluebird 56");
  await parkPointer(page);
  await birds("paged", 57, 57);
  await shows(page, "bluebird 57");
});

check("Back returns to the same rows at the same place", async (page, open) => {
  await birds("deep", 1, 25);
  await open("?view=events&user=deep");
  const row = page.getByText("bluebird 3", { exact: true });
  await row.hover();
  const [scroll, box] = [await page.evaluate(() => scrollY), await row.boundingBox()];
  assert.ok(scroll > 300);
  await row.click();
  await page.getByRole("heading", { name: "Flagged text" }).waitFor();
  await birds("deep", 26, 27);
  await page.goBack();
  await shows(page, "2 new");
  assert.deepEqual([await page.evaluate(() => scrollY), await row.boundingBox()], [scroll, box]);
});

check("a refresh that fails leaves the list, with a notice", async (page, open) => {
  await birds("patient", 1, 2);
  await open("?view=events&user=patient");
  await shows(page, "2 events");
  await page.route("**/api/events?*", (route) => route.fulfill({ status: 503 }));
  const notice = page.getByText(/could not be refreshed/);
  await notice.waitFor();
  assert.deepEqual(await texts(page), ["bluebird 2", "bluebird 1"]);
  await page.unrouteAll();
  await notice.waitFor({ state: "detached" });
});

check("a double-click acts once", async (page, open) => {
  await birds("twice", 1, 1);
  const [{ id }] = (await gateway.api("GET", "events?user=twice")).events;
  await open(`?view=event&id=${id}`);
  const changes = [];
  page.on("request", (request) => request.method() === "PUT" && changes.push(request.postData()));
  await aimAt(page, page.getByRole("button", { name: "True attack" }));
  for (const clickCount of [1, 2]) {
    await page.mouse.down({ clickCount });
    await page.mouse.up({ clickCount });
    await page.getByRole("button", { name: "True attack", pressed: true }).waitFor();
  }
  await follow(page, "Events");
  await until(async () => (await gateway.api("GET", `events/${id}`)).mark === "attack");
  assert.deepEqual(changes, ['{"mark":"attack"}']);
});
