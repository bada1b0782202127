// The alerts that stand, and acknowledging and shelving them.

import { ask } from "./daemon.js";
import { byId, heading, html, link, mark, remark, show } from "./dom.js";
import { SEVERITIES, counted, moment, number } from "./words.js";

const VERBS = { acknowledge: "Acknowledge", shelve: "Shelve", unshelve: "Unshelve" };

const dialog = byId("handling");
const form = dialog.querySelector("form");
// The token lasts as long as this tab.
const kept = sessionStorage;
let pending = null;
let heralded = new Set();

const waits = (alert) => !alert.acknowledged && !alert.shelved_until;

export function alertsPanel({ alerts: { listed, count }, pulse }) {
  const tally = SEVERITIES.map((severity) => {
    const own = listed.filter((alert) => alert.severity === severity).length;
    return own > 0 && html("b", {}, mark(severity), number(own));
  });
  const waiting = listed.filter(waits).length;
  const groups = new Map();
  for (const alert of listed) {
    const key = (!alert.shelved_until && alert.group) || alert.id;
    groups.set(key, [...(groups.get(key) ?? []), alert]);
  }
  const items = [...groups].map(([key, members]) => {
    const [own, cause] = [members.map((alert) => item(alert, pulse.time)), members[0].group_cause];
    if (!cause || members[0].shelved_until) return own;
    return html(
      "li",
      { "data-key": key, class: "group" },
      html("p", {}, `Cause: ${cause}`),
      html("ul", {}, own),
    );
  });
  return [
    heading("Alerts", tally, waiting > 0 && `${number(waiting)} unacknowledged`),
    html(
      "div",
      { class: "scrolls", tabindex: 0, role: "group", "aria-label": "Standing alerts" },
      count ? html("ul", {}, items) : remark("No alert stands."),
      count > listed.length && remark(`${counted(count - listed.length, "more alert")}: see /api/v1/active.`),
    ),
  ];
}

function item(alert, now) {
  const { id, severity, kind, element, shelved_until } = alert;
  const button = (verb) =>
    html("button", { "data-key": verb, "data-do": "handle", "data-verb": verb, "data-id": id }, VERBS[verb]);
  const state = shelved_until ? "shelved" : alert.acknowledged ? "acknowledged" : "waiting";
  const handled = shelved_until
    ? `Shelved until ${moment(shelved_until, now)}`
    : alert.acknowledged && "✓ Acknowledged";
  return html(
    "li",
    { "data-key": id, class: `alert ${severity} ${state}` },
    html(
      "div",
      { class: "about" },
      html("b", {}, mark(severity), severity),
      html("span", {}, kind.replace("_", " ")),
      html("time", {}, moment(alert.raised, now)),
    ),
    html("p", {}, alert.message),
    html(
      "div",
      { class: "actions" },
      state === "waiting" ? button("acknowledge") : html("span", {}, handled),
      button(shelved_until ? "unshelve" : "shelve"),
      element && kind !== "source" && link({ kind: alert.limit_kind ?? kind, element }, "Diagram"),
    ),
  );
}

/** Tell a screen reader of the worst new alert. */
export function herald({ listed }) {
  const keyOf = (alert) => `${alert.id} ${alert.severity}`;
  const worst = listed.find((alert) => waits(alert) && !heralded.has(keyOf(alert)));
  heralded = new Set(listed.map(keyOf));
  if (worst) show(byId("herald"), `${worst.severity}: ${worst.message}`);
}

/** Once the token is known, only shelving has anything more to ask. */
export function handle(verb, id, { alerts }) {
  const alert = alerts.listed.find((each) => each.id === id);
  const request = { verb, id, message: alert?.message };
  if (verb === "shelve" || !kept.token) prompt(request, "");
  else send(request, {});
}

function prompt(request, error) {
  if (request !== pending || !dialog.open) form.reset();
  pending = request;
  const { token, by } = form.elements;
  [token.value, token.required, by.value] = ["", !kept.token, kept.by ?? ""];
  byId("handling-token").hidden = Boolean(kept.token);
  byId("handling-for").hidden = request.verb !== "shelve";
  show(byId("handling-title"), `${VERBS[request.verb]} this alert`);
  show(byId("handling-subject"), request.message);
  show(byId("handling-submit"), VERBS[request.verb]);
  show(byId("handling-error"), error);
  if (!dialog.open) dialog.showModal();
  form.querySelector("label:not([hidden]) > *").focus();
}

async function send(request, fields) {
  try {
    await ask(`api/v1/alerts/${encodeURIComponent(request.id)}/${request.verb}`, {
      method: "POST",
      headers: { Authorization: `Bearer ${kept.token}`, "Content-Type": "application/json" },
      body: JSON.stringify({ by: kept.by || null, ...fields }),
    });
    if (request === pending) dialog.close();
  } catch (error) {
    if (error.status === 401) kept.removeItem("token");
    prompt(
      request,
      error.status === 401 ? "That is not the daemon's token." : `Not confirmed: ${error.message}.`,
    );
  }
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const { token, by, note, seconds } = form.elements;
  if (token.required) kept.token = token.value.trim();
  kept.by = by.value.trim();
  send(pending, {
    note: note.value || null,
    ...(pending.verb === "shelve" && { seconds: Number(seconds.value) }),
  });
});
