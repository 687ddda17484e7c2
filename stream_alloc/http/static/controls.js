// The kinds of field that a form can have.
//
// A field is described by plain data: an `id`, a `kind`, a `label`, and perhaps a `hint`,
// `isOptional` and what its kind needs.

import { element } from "./dom.js";
import { Mistake, readNumber, readPastTime, readText } from "./typed.js";

const LONGEST_ID = 256;

export const isWithin = (range, number) => !range || (range[0] <= number && number <= range[1]);

const KINDS = {
  text: {
    make: () => element("input", { autocapitalize: "off", spellcheck: false }),
    read(typed, { longest = LONGEST_ID }) {
      if (typed.length > longest) throw new Mistake(`Use ${longest} characters at most.`);
      return typed;
    },
  },
  // Not `type="number"`, which drops a comma in silence. A phone's number pad may have no minus.
  number: {
    make: ({ isNeverNegative }) => element("input", { inputMode: isNeverNegative ? "decimal" : "text" }),
    read(typed, { range }) {
      const number = readNumber(typed);
      if (!isWithin(range, number)) throw new Mistake(`Enter a number from ${range[0]} to ${range[1]}.`);
      return number;
    },
  },
  time: { make: () => element("input", { type: "datetime-local" }), read: readPastTime },
  choice: {
    make({ choices }) {
      const options = choices.map(({ key, text }) => element("option", { value: key }, text));
      return element("select", {}, element("option", { value: "" }, "Choose"), ...options);
    },
    read: (key, { choices }) => choices.find((choice) => choice.key === key),
  },
};

// One field on the page: its label, input, hint and mistake.
export class Control {
  constructor(field, typed) {
    const { id, kind, label, hint = "" } = (this.field = field);
    this.mistake = element("p", { id: `${id}:mistake`, className: "mistake" });
    const help = element("p", { id: `${id}:hint`, className: "hint" }, hint);
    if (kind === "tick") {
      this.input = element("input", { type: "checkbox", disabled: Boolean(field.isFixed) });
      this.input.checked = Boolean(field.isFixed ? field.isTicked : (typed ?? field.isTicked));
      this.node = element("div", {}, element("label", { className: "choice" }, this.input, label), help);
    } else {
      this.input = Object.assign(KINDS[kind].make(field), { required: !field.isOptional });
      this.input.value = typed ?? "";
      if (this.input.selectedIndex === -1) this.input.value = ""; // that choice has gone
      const caption = element("label", { htmlFor: id }, label);
      this.node = element("div", {}, caption, this.input, this.mistake, help);
    }
    this.input.id = id;
    this.input.setAttribute("aria-describedby", `${this.mistake.id} ${help.id}`);
  }

  // The value, which is null for an optional field that is empty.
  read() {
    const { field, input } = this;
    if (field.kind === "tick") return input.checked;
    if (input.validity.badInput) throw new Mistake("Finish this, or clear it.");
    const typed = field.kind === "choice" ? input.value : readText(input.value);
    if (typed) return KINDS[field.kind].read(typed, field);
    if (field.isOptional) return null;
    throw new Mistake(field.kind === "choice" ? "Choose one." : "Fill this in.");
  }

  mark(mistake) {
    this.mistake.textContent = mistake;
    this.input.setAttribute("aria-invalid", Boolean(mistake));
  }
}
