// The task of enrolling a subject: the form, the questions, the confirmation and the treatment.

import * as api from "./api.js";
import { ENROLLER, additions, arrivalOf, enrolmentNotices, fieldsOf, ruledOutIn } from "./arrival.js";
import { showAssignment } from "./assignment.js";
import { $, element, fact, note } from "./dom.js";
import { Draft } from "./draft.js";
import { noteUnseen, unseen } from "./memory.js";
import { ask, isHeld, show, tell } from "./views.js";
import { listed, quoted } from "./words.js";

const GO_BACK = ["Go back", () => show("enrol")];
const draft = new Draft("enrol");

let name;
let form;
let news; // what amendments have added while this subject was being entered

export const role = "enrolment";
export const fetchForm = api.enrolmentForm;

export function notices() {
  const found = [...enrolmentNotices(form), ...news];
  if (form.limits_traffic && form.state === "open") {
    found.push("For now, the experiment takes only a share of subjects, chosen by their ids.");
  }
  const sent = unseen(name);
  if (sent && !sent.wasAnswered) {
    found.push(`No answer came for ${quoted(sent.subject)}, who may have been enrolled. Try again, or look that id up.`);
  }
  return found;
}

export function open(experiment) {
  [name, form, news] = [experiment, null, []];
  draft.open(name);
  $("restriction").open = false;
}

export function follow(latest) {
  if (form) news.push(...additions(form, latest));
  const hasNewTreatment = latest.treatments.length > form?.treatments.length;
  form = latest;
  draft.lay(fieldsOf(form));
  $("restriction").hidden = form.is_basic;
  $("restriction").open ||= hasNewTreatment || ruledOutIn(draft.typed, form).length > 0;
}

// After a reload or a lost answer, shows the treatment that the person has yet to note, unless they
// have since begun on someone else.
export async function showUnseen(unlessOvertaken) {
  const sent = unseen(name);
  const isDue = () => sent && !isHeld() && sent.ticket === draft.ticket;
  if (!isDue()) return;
  try {
    const found = await unlessOvertaken(api.lookUp(name, { subject: sent.subject }));
    if (isDue() && (sent.wasAnswered || found.ticket === sent.ticket)) showEnrolled(found);
  } catch (error) {
    if (error.reason !== "not_enrolled") throw error;
  }
}

export async function submit() {
  const values = draft.read();
  if (!values) return;
  const ruledOut = ruledOutIn(draft.typed, form);
  const { arrival, facts, choices } = arrivalOf(values, form, ruledOut);
  if (!choices.length) return tell("Leave at least one treatment ticked.");
  const request = { version: form.version, event: { ...arrival, ticket: draft.ticket } };
  await attempt(check, { request, facts, ruledOut });
}

// Takes one step with an entry, and turns a refusal into a question where there is one to ask.
async function attempt(step, entry) {
  try {
    await step(entry);
  } catch (error) {
    if (error.reason === "taken") return askIfReturning(entry, error.facts.differences);
    if (error.reason === "similar") return askIfDistinct(entry, error.facts.similar);
    if (error instanceof api.Refused) show("enrol");
    throw error;
  }
}

async function check(entry) {
  const earlier = await api.check(name, entry.request);
  if (earlier) return showEnrolled(earlier);
  const caution = element("p", { className: "hint" }, "A subject is given one treatment, and it cannot be changed.");
  const replies = [["Confirm and enrol", () => attempt(confirm, entry)], GO_BACK];
  ask("Check these details", [element("dl", {}, ...entry.facts), caution], replies);
}

async function confirm({ request }) {
  const { subject, ticket } = request.event;
  const earlier = unseen(name);
  noteUnseen(name, { subject, ticket });
  try {
    showEnrolled(await api.enrol(name, request));
  } catch (error) {
    // A refusal settles this try, but an earlier one may still be on its way.
    if (!(error instanceof api.NoAnswer)) noteUnseen(name, earlier);
    throw error;
  }
}

function showEnrolled(assignment) {
  showAssignment(name, assignment, { headline: "Enrolled", holds: true });
  clear();
  noteUnseen(name, { subject: assignment.subject, ticket: draft.ticket, wasAnswered: true });
}

function clear() {
  draft.clear(ENROLLER.id);
  news = [];
  $("restriction").open = false;
  follow(form);
}

function askIfReturning(entry, differences) {
  const { subject } = entry.request.event;
  const how = differences.length ? "with different details" : "in the same group as the details that you entered";
  const body = [note(`${quoted(subject)} is already enrolled, ${how}. If this is someone new, go back and give them their own id.`)];
  if (differences.length) {
    const column = (place) => differences.map((pair) => pair[place]).join("\n");
    body.push(element("dl", {}, fact("Enrolled as", column(0)), fact("You entered", column(1) || "Other details")));
  }
  async function showTheirs() {
    const found = await api.lookUp(name, { subject });
    showAssignment(name, found, { headline: "Already enrolled", ruledOut: entry.ruledOut });
    clear();
  }
  ask("This id is taken", body, [GO_BACK, ["It is the same subject: show their treatment", showTheirs]]);
}

function askIfDistinct(entry, similar) {
  const { subject } = entry.request.event;
  const verb = similar.length > 1 ? "are" : "is";
  const body = note(`You entered ${quoted(subject)}, and ${listed(similar)} ${verb} already enrolled. One person must not be enrolled twice.`);
  const distinct = { ...entry, request: { ...entry.request, distinct_from: similar } };
  ask("Is this someone new?", [body], [GO_BACK, ["Yes, this is someone new", () => attempt(check, distinct)]]);
}
