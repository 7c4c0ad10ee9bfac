// Sends the desk's forms to the API, for an operator who has signed in.
"use strict";

// The key stays with this tab and this origin, and goes in a header. So no other site's form has it.
const KEY = "crosstide operator";
const DAY_MS = 86_400_000;

function showSignedIn() {
  document.body.classList.toggle("operator", sessionStorage.getItem(KEY) !== null);
}

function say(text, isBad = false) {
  const said = document.getElementById("said");
  said.value = text;
  said.className = isBad ? "bad-text" : "";
}

// A time is typed on the daemon's clock, whatever the browser's is. Where the clocks change it has
// two readings, and the one that makes the outage or the block longer is taken.
function withOffset(wallTime, isEnd) {
  const timeZone = document.getElementById("desk").dataset.timezone;
  const format = new Intl.DateTimeFormat("en", { timeZone, timeZoneName: "longOffset" });
  const offsetAt = (at) => format.formatToParts(at).at(-1).value.slice(3) || "+00:00";
  const readings = [-DAY_MS, DAY_MS].map((shift) => wallTime + offsetAt(Date.parse(`${wallTime}Z`) + shift));
  const valid = readings.filter((each) => each.endsWith(offsetAt(Date.parse(each))));
  const inOrder = (valid.length ? valid : readings).sort((a, b) => Date.parse(a) - Date.parse(b));
  return inOrder.at(isEnd ? -1 : 0);
}

// The revision to confirm is the one that was downloaded, even after a later one or a reload.
function showDownloaded() {
  for (const input of document.querySelectorAll("#desk tr input[name=revision]")) {
    const revision = sessionStorage.getItem(input.closest("tr").id);
    if (revision) input.value = revision;
  }
}

function bodyOf(form, button) {
  const body = JSON.parse(form.dataset.body ?? "{}");
  for (const { name, type, value } of form.querySelectorAll("input, select")) {
    if (value === "") continue;
    body[name] = type === "number" ? Number(value) : type === "datetime-local" ? withOffset(value, name === "end") : value;
  }
  if (button?.name) body[button.name] = null;
  return JSON.stringify(body);
}

async function ask(path, method, bearer, body) {
  const headers = { Authorization: `Bearer ${bearer}`, "Crosstide-Actor": "page" };
  const reply = await fetch(path, { method, headers, body });
  return [reply.status, await reply.json()];
}

async function signInToWrite(form) {
  const [status, reply] = await ask("operator", "POST", asHeader(form.token.value.trim()));
  form.reset();
  if (status !== 200) return say("That is not the token.", true);
  sessionStorage.setItem(KEY, reply.key);
  say("");
}

async function write(form, button) {
  const question = button?.dataset.ask ?? form.dataset.ask;
  if (question && !confirm(question)) return;
  const method = form.dataset.method ?? "POST";
  say("Sent. The plans are being revised.");
  const body = method === "POST" ? bodyOf(form, button) : undefined;
  const [status, reply] = await ask(form.dataset.path, method, sessionStorage.getItem(KEY), body);
  if (status === 401) sessionStorage.removeItem(KEY);
  if (status >= 400) return say(status === 401 ? "Sign in again." : `Refused: ${reply.detail}`, true);
  form.reset();
  if (form.closest("tr")) sessionStorage.removeItem(form.closest("tr").id);
  const notes = [...reply.warnings, ...(reply.replan_error ? [reply.replan_error] : [])];
  say(["Stored.", ...notes.map((each) => `Warning: ${each}.`)].join(" "), notes.length > 0);
  await redraw();
}

addEventListener("submit", async (event) => {
  const form = event.target;
  if (!form.closest("#desk")) return;
  event.preventDefault();
  // Blocks add up, so a second click must not send one again.
  if (form.isBusy) return;
  form.isBusy = true;
  try {
    await (form.id === "operator" ? signInToWrite(form) : write(form, event.submitter));
  } catch {
    say("The daemon did not answer. Look at the audit trail before you try again.", true);
  }
  form.isBusy = false;
  showSignedIn();
});

addEventListener("click", (event) => {
  if (event.target.id === "sign-out") {
    sessionStorage.removeItem(KEY);
    showSignedIn();
  }
  const revision = event.target.dataset?.revision;
  if (revision) {
    sessionStorage.setItem(event.target.closest("tr").id, revision);
    showDownloaded();
  }
});
showSignedIn();
showDownloaded();
