// The worst outages of the sweep.

import { cell, figure, heading, html, link, mark, remark, table } from "./dom.js";
import { isSame, level, number } from "./words.js";

export function outagesPanel({ site, outages, alerts, pulse }) {
  const title = "Worst outages";
  if (!site.sweeps) return [heading(title), remark("The sweep of outages is turned off.")];
  if (!outages?.assessed) return [heading(title), remark("No outage has been assessed yet.")];
  const isOld = outages.stale && !pulse.stale;
  const aside = isOld
    ? html("b", { class: "old" }, `stale: ${outages.reason}`)
    : `${number(outages.assessed)} of ${number(outages.total)} assessed`;
  const rows = outages.outcomes.map((outcome) => {
    const severity = alerts.listed.find((alert) => isAbout(alert, outcome))?.severity;
    return html(
      "tr",
      { "data-key": outcome.element },
      html("td", { class: "name" }, mark(severity), link({ kind: "outage", element: outcome.element })),
      effect(outcome),
      figure(outcome.min_vm == null ? "–" : `${number(outcome.min_vm, 3)} pu`),
      figure(`${number(outcome.lost_load_mw)} MW`),
    );
  });
  return [
    heading(title, aside),
    html(
      "div",
      { class: `scrolls ${isOld ? "faded" : ""}` },
      table(["If this goes out", "It breaks", ">Worst", ">Least voltage", ">Load lost"], rows),
    ),
  ];
}

const isAbout = (alert, { element, violations: [worst] }) =>
  alert.outage === element ||
  (alert.kind === "contingency" && worst && isSame({ ...alert, kind: alert.limit_kind }, worst));

function effect({ status, violations: [worst], count, max_loading_pct }) {
  if (status === "infeasible") return [cell(html("b", {}, "no solution")), figure("–")];
  if (worst) {
    const more = count > 1 && html("span", { class: "quiet" }, ` +${number(count - 1)}`);
    return [html("td", { class: "name" }, link(worst), more), figure(html("b", {}, level(worst)))];
  }
  return [
    html("td", { class: "quiet" }, "nothing new"),
    figure(max_loading_pct ? `${number(max_loading_pct, 1)} %` : "–"),
  ];
}
