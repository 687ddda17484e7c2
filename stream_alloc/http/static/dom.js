// Making elements. Text only ever goes in as text.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// One row of a description list.
export function fact(term, value, className = "") {
  return element("div", { className }, element("dt", {}, term), element("dd", {}, String(value)));
}

export const note = (text) => element("p", { className: "note" }, text);

// It leaves the same words alone, so that a screen reader does not say them again.
export function fill(container, children) {
  const text = children.map((child) => child.textContent).join("");
  if (container.textContent !== text) container.replaceChildren(...children);
}
