// The searchable history of alert events, from the journal.

import { ask } from "./daemon.js";
import { byId, cell, html, mark, remark, show, table } from "./dom.js";
import { moment } from "./words.js";

const ACTIONS = { shelve: "shelved", unshelve: "unshelved", expire: "shelf ended" };

const form = byId("history").querySelector("form");
let found = { query: {}, events: [], before: null };
let searches = 0;

export function openHistory() {
  byId("history").showModal();
  form.requestSubmit();
}

export const showOlder = () => search({ ...found.query, before: found.before }, found.events);

async function search(query, earlier) {
  const own = ++searches;
  let content;
  try {
    const { events, before } = await ask(`api/v1/history?${new URLSearchParams(query)}`);
    if (own !== searches) return;
    found = { query, events: [...earlier, ...events], before };
    content = [
      found.events.length
        ? table(["Time, UTC", "Severity", "Event", "Message"], found.events.map(row))
        : remark("No event matches."),
      before != null && html("button", { "data-do": "older" }, "Older events"),
    ];
  } catch (error) {
    content = html("p", { class: "error" }, `The search failed: ${error.message}.`);
  }
  if (own === searches) show(byId("history-body"), content);
}

function row(event) {
  const words = [event.by && `By ${event.by}`, event.note].filter(Boolean).join(": ");
  return html(
    "tr",
    {},
    cell(moment(event.time)),
    cell(mark(event.severity), event.severity),
    cell(ACTIONS[event.action] ?? event.event),
    html("td", { class: "prose" }, event.message, words && html("div", { class: "quiet" }, words)),
  );
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  search(Object.fromEntries(new FormData(form)), []);
});
