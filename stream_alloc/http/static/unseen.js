// The last arrival that was sent to an experiment, until the person has seen what became of it.
//
// It has the `subject`, the `ticket` of the draft that was on the form, and whether it `wasAnswered`.

import { recall, remember } from "./memory.js";

export const unseen = (name) => recall(`${name}/unseen`);
export const noteUnseen = (name, sent) => remember(`${name}/unseen`, sent);
export const forgetUnseen = (name) => noteUnseen(name, null);
