// A form that is being filled in. What was typed outlasts a change of its fields, and a reload.

import { newTicket } from "./api.js";
import { Control } from "./controls.js";
import { $ } from "./dom.js";
import { recall, remember } from "./memory.js";
import { Mistake } from "./typed.js";

export class Draft {
  #form;
  #key;
  #controls = new Map(); // by id, in the page's order

  constructor(formId) {
    this.#form = $(formId);
    this.#form.addEventListener("input", ({ target }) => {
      const typed = target.type === "checkbox" ? target.checked : target.value;
      this.#controls.get(target.id).mark("");
      this.#save({ ...this.typed, [target.id]: typed });
    });
  }

  // Turns to the draft that belongs to this experiment. `lay` then shows it.
  open(name) {
    this.#key = `${name}/${this.#form.id}`;
    this.#removeControls();
  }

  // The text or tick of each field, by id.
  get typed() {
    return recall(this.#key)?.typed ?? {};
  }

  // It stays the same until something is typed, so sending the draft again is safe.
  get ticket() {
    if (!recall(this.#key)?.ticket) this.#save(this.typed, newTicket());
    return recall(this.#key).ticket;
  }

  // Shows these fields, listed by their container's id. A field that has not changed is left alone.
  lay(containers) {
    const [before, focused] = [this.#controls, document.activeElement];
    this.#controls = new Map();
    for (const field of Object.values(containers).flat()) {
      const isSame = JSON.stringify(before.get(field.id)?.field) === JSON.stringify(field);
      this.#controls.set(field.id, isSame ? before.get(field.id) : new Control(field, this.typed[field.id]));
    }
    for (const [id, control] of before) if (this.#controls.get(id) !== control) control.node.remove();
    for (const [container, fields] of Object.entries(containers)) {
      fields.forEach(({ id }, place) => {
        const [node, present] = [this.#controls.get(id).node, $(container).children[place] ?? null];
        if (node !== present) $(container).insertBefore(node, present);
      });
    }
    if (!focused.isConnected) this.#controls.get(focused.id)?.input.focus();
  }

  // The values by id. If there are mistakes it marks them all, goes to the first, and returns null.
  read() {
    const values = {};
    let first = null;
    for (const [id, control] of this.#controls) {
      try {
        values[id] = control.read();
      } catch (error) {
        if (!(error instanceof Mistake)) throw error;
        control.mark(error.message);
        first ??= control;
      }
    }
    first?.input.focus();
    return first ? null : values;
  }

  // Empties the draft, but for these fields. `lay` then shows it.
  clear(...keptIds) {
    this.#save(Object.fromEntries(keptIds.map((id) => [id, this.typed[id]])));
    this.#removeControls();
  }

  #save(typed, ticket) {
    remember(this.#key, { typed, ticket });
  }

  #removeControls() {
    for (const { node } of this.#controls.values()) node.remove();
    this.#controls.clear();
  }
}
