// The task of looking a subject up.

import * as api from "./api.js";
import { enrolmentNotices } from "./arrival.js";
import { showAssignment } from "./assignment.js";
import { Draft } from "./draft.js";

const SOUGHT = { id: "sought", kind: "text", label: "Subject", hint: "This never enrols anyone." };
const draft = new Draft("look-up");

let name;
let form;

export const role = "enrolment";
export const fetchForm = api.enrolmentForm;
export const notices = () => enrolmentNotices(form);

export function open(experiment) {
  name = experiment;
  draft.open(name);
}

export function follow(latest) {
  form = latest;
  draft.lay({ search: [SOUGHT] });
}

export async function submit() {
  const values = draft.read();
  if (!values) return;
  showAssignment(name, await api.lookUp(name, { subject: values.sought }), { headline: "Enrolled" });
  draft.clear();
  follow(form);
}
