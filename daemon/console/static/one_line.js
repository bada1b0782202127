// A one-line diagram of a few buses. The daemon sets them in columns; each is drawn as an upright bar.

import { opens, svg } from "./dom.js";
import { number, shortened, titleOf } from "./words.js";

const [PITCH, MARGIN, PORT, LEAST_BAR, ABOVE, BELOW] = [262, 100, 19, 30, 42, 16];
const LINE = 16; // of text

export function oneLine({ buses, branches, centre }, subject, drivers, severityOf) {
  const places = new Map(
    buses.map((bus) => [bus.id, { ...bus, left: [], right: [], notes: notesOf(bus, drivers) }]),
  );
  const wires = branches.map((branch) => wire(branch, places));
  const [width, height] = arrange([...places.values()]);
  const voltageSeverity = (element) =>
    severityOf({ kind: "voltage_low", element }) ?? severityOf({ kind: "voltage_high", element });
  const label = `One-line diagram around ${titleOf(subject)}`;
  return svg(
    "svg",
    { class: "one-line", viewBox: `0 ${-height / 2} ${width} ${height}`, role: "group", "aria-label": label },
    wires
      .map((each) =>
        drawnBranch(each, each.id === subject, severityOf({ kind: "thermal", element: each.id })),
      )
      .reverse(),
    [...places.values()].map((each) => drawnBus(each, each.id === centre, voltageSeverity(each.id))),
  );
}

function notesOf({ generation, load, more }, drivers) {
  const note = (name, each) => {
    const drives = each.members.some((member) => drivers.some((driver) => driver.element === member));
    return { text: `${name} ${number(each.p_mw)} MW${drives ? " ◂ driver" : ""}`, drives };
  };
  const notes = [generation && note("gen", generation), load && note("load", load)];
  return [...notes, more > 0 && { text: `+${more} ${more > 1 ? "branches" : "branch"}` }].filter(Boolean);
}

/** Gives a branch a port on each of its buses. One within a column loops out, away from the middle. */
function wire(branch, places) {
  const ends = [places.get(branch.from), places.get(branch.to)];
  const ports = ends.map((bus, at) => {
    const other = ends[1 - at];
    const side = Math.sign(other.column - bus.column) || (bus.column > 0 ? 1 : -1);
    const port = { bus, other, side };
    (side > 0 ? bus.right : bus.left).push(port);
    return port;
  });
  return { ...branch, ports };
}

/** Sets each bus and port in place, the middle columns first, so that few branches cross. */
function arrange(buses) {
  const columns = [...new Set(buses.map((bus) => bus.column))];
  const [first, span] = [Math.min(...columns), Math.max(...columns) - Math.min(...columns)];
  const width = 2 * MARGIN + PITCH * Math.max(span, 3);
  let height = 420;
  for (const column of columns.sort((one, other) => Math.abs(one - 0.4) - Math.abs(other - 0.4))) {
    const members = buses.filter((bus) => bus.column === column);
    for (const bus of members) {
      const placed = [...bus.left, ...bus.right].filter((port) => port.other.y != null);
      bus.pull = placed.reduce((sum, port) => sum + port.other.y, 0) / (placed.length || 1);
      bus.length = Math.max(LEAST_BAR, PORT * Math.max(bus.left.length, bus.right.length));
      bus.room = ABOVE + bus.length + LINE * bus.notes.length + BELOW;
    }
    // By name where nothing else decides, since the daemon's order follows the flows.
    members.sort((one, other) => one.pull - other.pull || one.id.localeCompare(other.id));
    const total = members.reduce((sum, bus) => sum + bus.room, 0);
    let top = -total / 2;
    for (const bus of members) {
      [bus.x, bus.y] = [width / 2 + PITCH * (column - first - span / 2), top + ABOVE + bus.length / 2];
      top += bus.room;
    }
    height = Math.max(height, total + BELOW);
  }
  for (const ports of buses.flatMap((bus) => [bus.left, bus.right])) {
    ports.sort((one, other) => one.other.y - other.other.y);
    ports.forEach((port, at) => (port.y = port.bus.y + PORT * (at - (ports.length - 1) / 2)));
  }
  return [width, height];
}

function drawnBranch(branch, isSubject, severity) {
  const { id, ports, closed, p_mw, value, limit } = branch;
  const loops = ports[0].bus.column === ports[1].bus.column;
  // The figures stand at the end that is farther from the middle, where the branches have fanned out.
  const isFromOuter = Math.abs(ports[0].bus.column - 0.4) > Math.abs(ports[1].bus.column - 0.4);
  const [outer, inner] = isFromOuter ? ports : ports.toReversed();
  const [stub, tail] = loops ? [24, 24] : [140, 58];
  const [x, bend] = [outer.bus.x, inner.bus.x + inner.side * tail];
  const path = `M${x} ${outer.y}h${outer.side * stub}L${bend} ${inner.y}H${inner.bus.x}`;
  const rightwards = (p_mw > 0 === isFromOuter ? 1 : -1) * outer.side > 0;
  const share = limit ? ` · ${number((100 * value) / limit)} %` : "";
  const flow = `${rightwards ? "" : "◂ "}${number(Math.abs(p_mw))}${share}${rightwards ? " ▸" : ""}`;
  const figures = closed ? `${branch.observable ? "" : "? "}${flow}` : "open";
  const coils = loops
    ? [x + outer.side * stub, (outer.y + inner.y) / 2]
    : [x + outer.side * (stub - 16), outer.y];
  return svg(
    "g",
    {
      class: `branch ${severity ?? ""} ${isSubject ? "chosen" : ""} ${closed ? "" : "open"}`,
      ...opens({ kind: "thermal", element: id }),
    },
    svg("title", {}, `${titleOf(id)}: ${figures}`),
    svg("path", { d: path }),
    branch.transformer && [-4, 4].map((shift) => svg("circle", { cx: coils[0] + shift, cy: coils[1], r: 7 })),
    !loops &&
      svg(
        "text",
        {
          x: x + outer.side * 12,
          y: outer.y - (isSubject ? 7 : 4),
          "text-anchor": outer.side > 0 ? "start" : "end",
        },
        figures,
      ),
  );
}

function drawnBus({ id, x, y, length, kv, vm, energised, unsolved, notes }, isSubject, severity) {
  const [top, bottom] = [y - length / 2, y + length / 2];
  const text = (height, kind, words) =>
    svg("text", { class: kind, x, y: height, "text-anchor": "middle" }, words);
  const voltage = energised ? `${number(vm, 3)} pu` : unsolved ? "no estimate" : "de-energised";
  return svg(
    "g",
    { class: `bus ${severity ?? ""} ${isSubject ? "chosen" : ""}` },
    svg("rect", { x: x - 3.5, y: top, width: 7, height: length }),
    text(top - 12 - LINE, "strong", shortened(titleOf(id), 24)),
    text(top - 12, null, kv ? `${number(kv, kv % 1 ? 1 : 0)} kV · ${voltage}` : voltage),
    notes.map((note, at) => text(bottom + LINE * (at + 1), note.drives && "strong", note.text)),
  );
}
