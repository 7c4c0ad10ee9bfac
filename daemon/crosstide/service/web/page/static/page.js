// Keeps the page fresh, says when the daemon is lost, and reads values off the charts.
"use strict";

const REFRESH_MS = 5000;
const TIMEOUT_MS = 8000;
const byId = (id) => document.getElementById(id);
let title = document.title;
let heardAt = Date.now();
let readingAt = null;

// Changes only what differs, so that focus, scrolling, typing and open tables are left alone.
function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName || old.id !== fresh.id) return old.replaceWith(fresh);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.isEqualNode(fresh) || old.nodeName === "OUTPUT") return;
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const freshes = [...fresh.childNodes];
  freshes.forEach((node, n) => {
    // What has an id keeps its own node when its place changes, and so keeps what was typed in it.
    const same = node.id && [...old.children].find((each) => each.id === node.id);
    const here = old.childNodes[n];
    if (same && same !== here) old.insertBefore(same, here);
    if (same || (here && !here.id)) patch(same || here, node);
    else old.insertBefore(node, here ?? null);
  });
  [...old.childNodes].slice(freshes.length).forEach((node) => node.remove());
}

async function refresh() {
  await redraw();
  setTimeout(refresh, REFRESH_MS);
}

async function redraw() {
  try {
    const reply = await fetch(location.href, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
    const assets = fresh.documentElement.dataset.assets;
    if (!assets) throw new Error("this is not the daemon's page");
    if (assets !== document.documentElement.dataset.assets) location.reload();
    patch(byId("page"), fresh.getElementById("page"));
    [title, heardAt] = [fresh.title, Date.now()];
    showLost(false);
    showReadout();
  } catch {
    showLost(true);
  }
}

function showLost(isLost) {
  const seconds = Math.round((Date.now() - heardAt) / 1000);
  const age = seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`;
  const shown = byId("clock") ? ` This is how things stood at ${byId("clock").textContent}.` : "";
  byId("lost").textContent = isLost ? `No contact with the daemon for ${age}.${shown}` : "";
  byId("lost").hidden = !isLost;
  document.body.classList.toggle("lost", isLost);
  document.title = isLost ? `NO CONTACT · ${title}` : title;
}

function showReadout() {
  const readout = byId("readout");
  const plot = readingAt && document.elementFromPoint(readingAt.x, readingAt.y)?.closest(".plot");
  document.querySelectorAll(".cursor[width]").forEach((each) => each.removeAttribute("width"));
  readout.hidden = !plot;
  if (!plot) return;
  const [day, box] = [plot.closest(".day"), plot.getBoundingClientRect()];
  const table = byId(`steps-${day.dataset.day}`).querySelector("table");
  const rows = [...table.tBodies[0].rows];
  const percent = (100 * (readingAt.x - box.left)) / box.width;
  const row = rows.find((each) => percent < each.dataset.end) ?? rows.at(-1);
  const start = row.previousElementSibling?.dataset.end ?? 0;
  for (const cursor of day.querySelectorAll(".cursor")) {
    cursor.setAttribute("x", `${start}%`);
    cursor.setAttribute("width", `${(row.dataset.end - start).toFixed(2)}%`);
  }
  const cells = [...table.rows[0].cells].flatMap((head, n) => [head, row.cells[n]]);
  readout.replaceChildren(
    ...cells.map(({ textContent }) => Object.assign(document.createElement("span"), { textContent })),
  );
  placeBeside(readout, readingAt);
}

function placeBeside(element, { x, y }) {
  const { offsetWidth: width, offsetHeight: height } = element;
  const { clientWidth, clientHeight } = document.documentElement;
  element.style.left = `${Math.max(x + width + 24 < clientWidth ? x + 16 : x - width - 16, 4)}px`;
  element.style.top = `${Math.max(Math.min(y + 16, clientHeight - height - 4), 4)}px`;
}

// A header holds bytes, so a token goes as its UTF-8.
const asHeader = (text) => String.fromCharCode(...new TextEncoder().encode(text));

async function signIn(form) {
  const token = asHeader(byId("token").value.trim());
  const options = { method: "POST", headers: { Authorization: `Bearer ${token}` } };
  const reply = await fetch("sign-in", options).catch(() => null);
  if (reply?.ok) return location.reload();
  form.querySelector("output").value = reply ? "That is not the token." : "The daemon is silent.";
}

function readAt(point) {
  readingAt = point;
  showReadout();
}

for (const type of ["pointermove", "pointerdown"]) {
  addEventListener(type, (event) => readAt({ x: event.clientX, y: event.clientY }));
}
addEventListener("scroll", () => readAt(null));
document.documentElement.addEventListener("mouseleave", () => readAt(null));
addEventListener("submit", (event) => {
  if (event.target.id !== "sign-in") return;
  event.preventDefault();
  signIn(event.target);
});
setTimeout(refresh, REFRESH_MS);
