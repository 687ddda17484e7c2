// Bars, axes and charts. The server chooses every axis and writes its labels.

import { colour, el } from "./parts.js";

const position = (value, axis) => (axis ? (100 * (value - axis.low)) / (axis.high - axis.low) : 50);
const place = (value, axis) => `${position(value, axis)}%`;
const line = (tick) => (tick.value === 0 ? "grid zero" : "grid");

// An estimate and its interval. An end that is not known runs to the edge.
export function bar({ point, low, high }, axis) {
  const ends = { left: low == null ? 0 : place(low, axis), right: high == null ? 0 : `calc(100% - ${place(high, axis)})` };
  return el("div", "track",
    axis?.ticks.map((tick) => el("span", { className: line(tick), style: { left: place(tick.value, axis) } })),
    point != null && [
      el("span", { className: "interval", style: ends }),
      el("span", { className: "point", style: { left: place(point, axis) } }),
    ]);
}

// Labels near an end lean inwards, so that they stay within the card.
export function ruler(axis) {
  const lean = (at) => (at < 4 ? "0%" : at > 96 ? "100%" : "50%");
  return axis && el("div", "ruler", axis.ticks.map(({ value, label }) =>
    el("span", { style: { left: place(value, axis), "--lean": lean(position(value, axis)) } }, label)));
}

function shape(tag, attributes, index) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (index != null) node.style.setProperty("--colour", colour(index)["--colour"]);
  return node;
}

// The drawing stretches to any width. The labels are outside it, so that they do not.
export function chart(description, across, up, draw) {
  const y = (value) => (100 - position(value, up)).toFixed(2);
  const through = (points) => `M${points.map(([at, value]) => `${position(at, across).toFixed(2)},${y(value)}`).join("L")}`;
  const path = (kind, index, ...parts) => shape("path", { class: kind, d: parts.map(through).join("") }, index);
  const drawing = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": description });
  drawing.append(
    ...up.ticks.map((tick) => shape("line", { class: line(tick), x1: 0, x2: 100, y1: y(tick.value), y2: y(tick.value) })),
    ...draw(path));
  const widest = up.ticks.map((tick) => tick.label).sort((a, b) => b.length - a.length)[0];
  const levels = up.ticks.map(({ value, label }) => el("span", { style: { bottom: place(value, up) } }, label));
  return el("div", "frame", el("div", "levels", el("span", "widest", widest), levels), drawing, ruler(across));
}
