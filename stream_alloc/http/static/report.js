// The task of reporting or correcting an outcome.

import * as api from "./api.js";
import { isWithin } from "./controls.js";
import { $, fact, note } from "./dom.js";
import { Draft } from "./draft.js";
import { REPORTER, choiceIn, fieldsOf, likelyRange, reportOf, titleOf, valueLabel } from "./outcome.js";
import { answer, ask, show, tell } from "./views.js";
import { FORM_CHANGED, quoted } from "./words.js";

const NEVER_KNOWN = "Never to be known";
const NOTES = {
  late: "It came after the deadline. It is kept on record, but is not counted.",
  counted_late: "It came after the deadline, and still counts in the results.",
  value_clipped: "The subject's outcome is outside the range, so it counts as the nearest end of the range.",
  uncounted: "The subject's outcome is outside the range, and is not counted while it stays there.",
  excluded: "This subject has been excluded from the experiment, so it is not counted.",
};
const LATE_CORRECTION = "It came after the deadline. It counts, and a first value that is sent this way is marked as late.";
const MAY_BE_LATE = " If it is a first value that came after the deadline, it is marked as late.";
const RECEIPTS = {
  done: { headline: "Recorded" },
  repeat: {
    headline: "Received before",
    warning: "This very report had come already, so nothing has changed. Any correction since then stands.",
  },
  sent: { headline: "Sent", hint: "It is stored, and nothing has been refused so far." },
};

const draft = new Draft("report");

let name;
let form;
let hasChanged; // since this report was begun

export const role = "outcomes";
export const fetchForm = api.outcomeForm;
export const notices = () => (hasChanged ? [FORM_CHANGED] : []);

export function open(experiment) {
  [name, form, hasChanged] = [experiment, null, false];
  draft.open(name);
}

export function follow(latest) {
  hasChanged = form !== null;
  form = latest;
  lay();
}

const lay = () => draft.lay({ outcome: fieldsOf(draft.typed, form) });
$("report").addEventListener("input", lay);

export async function submit() {
  const values = draft.read();
  if (!values) return;
  const choice = choiceIn(draft.typed, form);
  const request = { version: form.version, event: reportOf(values, choice, draft.ticket) };
  const [{ value }, range] = [request.event, likelyRange(choice.outcome, choice.corrects)];
  if (value === null || isWithin(range, value)) return send(request, choice);
  const doubt = `You entered ${value}, and ${quoted(titleOf(choice.outcome))} should be from ${range[0]} to ${range[1]}.`;
  const replies = [["Go back", () => show("report")], [`Yes, record ${value}`, () => send(request, choice)]];
  ask("Is this value right?", [note(doubt)], replies);
}

async function send(request, choice) {
  const { event } = request;
  try {
    showReceipt(await api.report(name, request), event, choice);
  } catch (error) {
    if (error instanceof api.Refused) show("report");
    if (error.reason === "conflicting_outcome") return tell(conflict(event, error.facts));
    if (error.reason !== "same_outcome") throw error;
    answer({ headline: "Already recorded", facts: factsOf(event, choice), warnings: [] });
  }
  draft.clear(REPORTER.id);
  hasChanged = false;
  lay();
}

function showReceipt({ state, notes }, event, choice) {
  const words = (kind) => (kind === "late" && choice.corrects ? LATE_CORRECTION : NOTES[kind]);
  const { headline, warning, hint } = RECEIPTS[state];
  answer({
    headline: notes.includes("late") && state === "done" ? "Recorded, but late" : headline,
    facts: factsOf(event, choice),
    hint: state === "sent" && choice.corrects ? hint + MAY_BE_LATE : hint,
    warnings: [warning, ...notes.map(words)].filter(Boolean),
  });
}

function factsOf({ subject, value, time }, { outcome, corrects }) {
  const facts = [fact("Subject", subject), fact(valueLabel(outcome, corrects), value ?? NEVER_KNOWN)];
  if (time) facts.push(fact("When", new Date(time).toLocaleString()));
  return facts;
}

// The server leaves out the `standing` value for a role that may not see earlier ones.
function conflict({ subject, id }, { standing }) {
  const what = standing === undefined ? "a different value" : `the value ${standing ?? quoted(NEVER_KNOWN)}`;
  const occasion = id === draft.ticket ? "" : ` for ${quoted(id)}`;
  const remedy = form.is_basic ? "It cannot be changed." : "To change it, tick “This corrects an earlier report”.";
  return `This was not recorded. ${quoted(subject)} already has ${what}${occasion}, which stands. ${remedy}`;
}
