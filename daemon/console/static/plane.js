// The security plane and the control plane: the operating point, the limits around it, and the way out.

import { heading, html, opens, remark, svg } from "./dom.js";
import {
  duration,
  isSame,
  limitName,
  megawatts,
  number,
  severityOf,
  shortened,
  signed,
  titleOf,
} from "./words.js";

const [SIDE, LEFT, TOP, BOTTOM] = [340, 46, 6, 40];
const HALF = SIDE / 2;
const LETTER = 7.2; // the width of one in a label, about
const OLD_S = 6;
// An axis with no part of this weight is not described by its largest one.
const LEAST_NAMED = 0.3;
const SIDES = { voltage_low: " low", voltage_high: " high" };
const HEADINGS = {
  security: ["Security plane", "all injections"],
  control: ["Control plane", "the two best controls"],
};

const dot = (one, other) => one[0] * other[0] + one[1] * other[1];
const points = (corners) => corners.map(([x, y]) => `${x.toFixed(1)},${(-y).toFixed(1)}`).join(" ");

export function planePanel(kind, parts) {
  const { planes, pulse } = parts;
  const plane = planes?.planes.find((each) => each.kind === kind);
  const [title, meaning] = HEADINGS[kind];
  const isOld = plane && pulse.planes_age_s > OLD_S && !pulse.stale;
  const head = heading(
    title,
    isOld ? html("b", { class: "old" }, `${duration(pulse.planes_age_s)} old`) : meaning,
  );
  const box = `${-HALF - LEFT} ${-HALF - TOP} ${SIDE + LEFT + 24} ${SIDE + TOP + BOTTOM}`;
  const drawing = svg(
    "svg",
    { class: "plane", viewBox: box, role: "group", "aria-label": title },
    plane && drawn(plane, parts),
  );
  return [head, html("div", { class: "frame" }, drawing, !plane && remark(absence(parts)))];
}

function absence({ planes, pulse }) {
  if (planes)
    return planes.failed
      ? "It could not be drawn; the log says why."
      : "No limit is in reach of two injections.";
  return pulse.stale ? "There is no current estimate." : "Drawing…";
}

function drawn(plane, parts) {
  const scale = HALF / plane.half_width_mw;
  const lines = plane.boundaries.map((each) => ({
    ...each,
    offset: each.offset_mw * scale,
    severity: severityOf(each, parts),
  }));
  const region = plane.region.map(([x, y]) => [x * scale, y * scale]);
  // Noise alone puts a held voltage past its limit, so the board says which limits count as broken.
  const broken = parts.limits?.broken ?? [];
  let clear = parts.limits?.broken_count > broken.length ? [] : region;
  for (const limit of broken) {
    const line = lines.find((each) => isSame(each, limit));
    clear = line?.normal ? clipped(clear, line) : [];
  }
  const taken = [{ x: 0, y: 0, width: 18, height: 18 }];
  const arrows = plane.arrows.filter((each) => each.element == null).map((each) => arrow(each, taken));
  const seen = lines.filter((each) => each.normal && (each.ends = endsOf(each)));
  seen.sort((one, other) => Boolean(other.severity) - Boolean(one.severity));
  const labels = seen.map((each) => label(each, taken));
  const square = { x: -HALF, y: -HALF, width: SIDE, height: SIDE };
  return [
    svg("rect", { class: "beyond", ...square }),
    broken.length > 0 && svg("polygon", { class: "still-broken", points: points(region) }),
    svg("polygon", { class: "paper", points: points(clear) }),
    svg("path", {
      class: "rule",
      d: [-0.5, 0, 0.5].map((at) => `M${at * HALF} ${-HALF}v${SIDE}M${-HALF} ${at * HALF}h${SIDE}`).join(""),
    }),
    plane.reach && reach(plane.reach, scale),
    svg(
      "g",
      {},
      seen
        .map((each) => svg("polyline", { class: `limit ${each.severity ?? ""}`, points: points(each.ends) }))
        .reverse(),
    ),
    svg("rect", { class: "edge", ...square }),
    svg("g", {}, arrows),
    svg("circle", { class: "point", r: 6 }, svg("title", {}, "The operating point")),
    svg("g", {}, labels),
    axes(plane),
  ];
}

/** The part of a convex polygon on the near side of a line. */
function clipped(corners, { normal, offset }) {
  return corners.flatMap((corner, at) => {
    const last = corners.at(at - 1);
    const [before, now] = [dot(last, normal) - offset, dot(corner, normal) - offset];
    const crossing = last.map((each, axis) => each + (before / (before - now)) * (corner[axis] - each));
    return [...(before > 0 !== now > 0 ? [crossing] : []), ...(now <= 0 ? [corner] : [])];
  });
}

/** Where a line meets the edges of the window. Null if it passes by. */
function endsOf(line) {
  const square = [
    [HALF, HALF],
    [-HALF, HALF],
    [-HALF, -HALF],
    [HALF, -HALF],
  ];
  const ends = clipped(square, line).filter((each) => Math.abs(dot(each, line.normal) - line.offset) < 1e-6);
  return ends.length > 1 ? [ends[0], ends.at(-1)] : null;
}

const overlap = (one, other) =>
  Math.abs(one.x - other.x) < (one.width + other.width) / 2 + 2 &&
  Math.abs(one.y - other.y) < (one.height + other.height) / 2 + 2;

const within = (value, size) => Math.max(Math.min(value, HALF - size / 2 - 2), size / 2 + 2 - HALF);

/** A line's name, at the first free place along it. With none free, it goes without. */
function label(line, taken) {
  const name =
    shortened(titleOf(line.element).replace(/^branch:/, ""), 18) +
    (line.severity && line.broken ? " broken" : (SIDES[line.kind] ?? ""));
  const letters = name.length + 0.2 * (name.match(/\p{Lu}/gu)?.length ?? 0);
  const [width, height] = [LETTER * (line.severity ? 1.08 : 0.96) * letters + 10, 19];
  // From the top down, so that a label stays put from one picture to the next.
  const [from, to] = line.ends.toSorted((one, other) => dot(other, [-0.6, 1]) - dot(one, [-0.6, 1]));
  const place = [0.2, 0.8, 0.12, 0.88, 0.28, 0.72, 0.04, 0.96, 0.36, 0.64, 0.5]
    .map((share) => from.map((each, axis) => each + share * (to[axis] - each)))
    .map(([x, y]) => ({ x: within(x, width), y: within(y, height), width, height }))
    .find((each) => !taken.some((other) => overlap(each, other)));
  if (!place) return null;
  taken.push(place);
  return svg(
    "g",
    {
      class: `label ${line.severity ?? ""}`,
      transform: `translate(${points([[place.x, place.y]])})`,
      ...opens(line),
    },
    svg(
      "title",
      {},
      `The ${limitName(line.kind)} of ${titleOf(line.element)}: ${megawatts(line.offset_mw)} MW away in this plane`,
    ),
    svg("rect", { x: -width / 2, y: -height / 2, width, height, rx: 2 }),
    svg("text", { y: 4.5, "text-anchor": "middle" }, name),
  );
}

function arrow({ direction }, taken) {
  const share = Math.hypot(...direction);
  if (share < 1e-6) return null;
  const at = (length) => direction.map((each) => (each / share) * length);
  const [x, y] = at(78);
  const word = { x: x * 1.3, y: y * 1.16, width: 40, height: 14 };
  taken.push(word, ...[22, 46, 70].map(at).map(([x, y]) => ({ x, y, width: 18, height: 18 })));
  const turn = (-Math.atan2(y, x) * 180) / Math.PI;
  return [
    svg("path", {
      class: "arrow",
      d: "M0 -1.5H64V-7L78 0L64 7V1.5H0Z",
      transform: `rotate(${turn.toFixed(1)})`,
    }),
    svg(
      "text",
      { class: "strong haloed", x: word.x.toFixed(1), y: (4 - word.y).toFixed(1), "text-anchor": "middle" },
      "safer",
    ),
  ];
}

/** How far the two controls can go. */
function reach(corners, scale) {
  const [[left, bottom], [right, top]] = corners.map((corner) =>
    corner.map((each) => within(each * scale, -4)),
  );
  return svg("polygon", {
    class: "reach",
    points: points([
      [left, bottom],
      [right, bottom],
      [right, top],
      [left, top],
    ]),
  });
}

function axisName(axis) {
  if (axis.length === 1) return `${shortened(titleOf(axis[0].element), 30)}, ${axis[0].weight > 0 ? "" : "−"}MW`;
  const [{ element, weight }] = axis;
  if (Math.abs(weight) < LEAST_NAMED) return "many small changes together, MW";
  return `${weight > 0 ? "more" : "less"} ${shortened(titleOf(element), 22)} with others, MW`;
}

function axes(plane) {
  const tick = (at) =>
    signed(at * plane.half_width_mw, (at * plane.half_width_mw) % 1 ? (plane.half_width_mw < 1 ? 2 : 1) : 0);
  const name = (axis, place) =>
    svg(
      "text",
      { class: "strong", "text-anchor": "middle", ...place },
      svg(
        "title",
        {},
        axis
          .slice(0, 8)
          .map((each) => `${number(each.weight, 2)} × ${titleOf(each.element)}`)
          .join("\n"),
      ),
      axisName(axis),
    );
  return [
    [-1, -0.5, 0, 0.5, 1].map((at) => [
      svg("text", { x: at * HALF, y: HALF + 16, "text-anchor": "middle" }, tick(at)),
      Math.abs(at) < 1 &&
        svg(
          "text",
          { transform: `translate(${-HALF - 7} ${-at * HALF}) rotate(-90)`, "text-anchor": "middle" },
          tick(at),
        ),
    ]),
    name(plane.axes[0], { y: HALF + 34 }),
    name(plane.axes[1], { transform: `translate(${-HALF - 28} 0) rotate(-90)` }),
  ];
}
