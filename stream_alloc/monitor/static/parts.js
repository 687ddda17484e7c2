// Small pieces of the page. Strings only ever become text nodes, so users' text stays text.

export function el(tag, properties, ...children) {
  const { style, ...rest } = typeof properties === "string" ? { className: properties } : properties;
  const node = Object.assign(document.createElement(tag), rest);
  for (const [name, value] of Object.entries(style ?? {})) node.style.setProperty(name, value);
  node.append(...children.flat().filter((child) => child != null && child !== false));
  return node;
}

export const count = (number) => (number == null ? "–" : number.toLocaleString("en"));

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export function ago(seconds) {
  if (seconds == null) return "none yet";
  const units = [["d", 86400], ["h", 3600], ["min", 60]];
  const [unit, length] = units.find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${Math.max(0, Math.round(seconds / length))} ${unit} ago`;
}

// A heading that begins with # is a column of numbers.
export function table(headings, rows, whenEmpty) {
  if (!rows.length) return el("p", "card muted", whenEmpty);
  const align = (column) => (headings[column].startsWith("#") ? "number" : "");
  const head = headings.map((text, column) => el("th", align(column), text.replace("#", "")));
  const body = rows.map((row) => el("tr", "", row.map((cell, column) => el("td", align(column), cell))));
  return el("div", "card flush", el("table", "", el("thead", "", el("tr", "", head)), el("tbody", "", body)));
}

export const heading = (title, note) => el("div", "heading", el("h2", "", title), el("span", "muted", note));

// Okabe and Ito's colours, which colour-blind readers can tell apart, and then the golden angle.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"];

export const colour = (index) => ({ "--colour": COLOURS[index] ?? `hsl(${index * 137.5} 50% 52%)` });

export const named = (name, index) => el("span", "named", el("i", { style: colour(index) }), name);
