// What an enrolment form asks and announces, and the arrival that its values make.

import { fact } from "./dom.js";
import { ENROLMENT_STATES, labelFor, listed, quoted } from "./words.js";

const OTHER = "(other)";
const NOT_KNOWN = "Not known";
export const ENROLLER = { id: "enrolled-by", kind: "text", label: "Your name (optional)", isOptional: true };

const covariateId = (name) => `covariate:${encodeURIComponent(name)}`;
const treatmentId = (name) => `treatment:${encodeURIComponent(name)}`;

// The fields, by the id of their container.
export function fieldsOf(form) {
  const subject = { id: "subject", kind: "text", label: "Subject" };
  return {
    arrival: [subject, ...form.fields.map((field) => covariateField(field, form))],
    allowed: form.is_basic ? [] : form.treatments.map((name) => treatmentField(name, form)),
    enroller: form.is_basic ? [] : [ENROLLER],
  };
}

function covariateField({ name, levels, range, allow_other, allow_missing }, { baselines }) {
  const field = { id: covariateId(name), label: labelFor(name) };
  if (levels) {
    const choices = levels.map((level) => ({ key: `level ${level}`, text: level, value: level }));
    // Its key changes when a level is added, so whoever had chosen it must choose again.
    if (allow_other) choices.push({ key: `none of ${levels.length}`, text: "Another", value: OTHER });
    if (allow_missing) choices.push({ key: "missing", text: NOT_KNOWN, value: null });
    return { ...field, kind: "choice", choices };
  }
  const hints = [
    baselines.includes(name) && "The baseline, as measured before any treatment.",
    range && `From ${range[0]} to ${range[1]}.`,
    allow_missing && "Leave it empty if it is not known.",
  ];
  const hint = hints.filter(Boolean).join(" ");
  return { ...field, kind: "number", hint, range, isNeverNegative: range?.[0] >= 0, isOptional: allow_missing };
}

function treatmentField(name, { withdrawn }) {
  const field = { id: treatmentId(name), kind: "tick" };
  if (withdrawn.includes(name)) return { ...field, label: `${name} (withdrawn)`, isFixed: true };
  return { ...field, label: name, isTicked: true };
}

export function ruledOutIn(typed, { treatments }) {
  return treatments.filter((name) => typed[treatmentId(name)] === false);
}

// The arrival, and the same in words. `choices` are the treatments that it could now be given.
export function arrivalOf(values, form, ruledOut) {
  const entries = form.fields.map(({ name, levels }) => {
    const given = values[covariateId(name)];
    return levels ? { name, ...given } : { name, text: given ?? NOT_KNOWN, value: given };
  });
  const covariates = Object.fromEntries(entries.map(({ name, value }) => [name, value]));
  const arrival = { subject: values.subject, covariates, by: values[ENROLLER.id] };
  const facts = [fact("Subject", arrival.subject), ...entries.map(({ name, text }) => fact(labelFor(name), text))];
  // A whole list restricts nothing, but keeps out a treatment that this form has not shown. A
  // withdrawn one stays in it, or the subject would be analysed as restricted.
  const allowed = form.treatments.filter((name) => !ruledOut.includes(name));
  const choices = allowed.filter((name) => !form.withdrawn.includes(name));
  if (!form.is_basic) {
    arrival.allowed = allowed;
    facts.push(fact("May have", choices.join("\n")));
  }
  if (ruledOut.length) facts.push(fact("Must not have", ruledOut.join("\n")));
  if (arrival.by) facts.push(fact("Entered by", arrival.by));
  return { arrival, facts, choices };
}

export function enrolmentNotices({ state, withdrawn }) {
  const verb = withdrawn.length > 1 ? "have" : "has";
  const withdrawal = withdrawn.length && `${listed(withdrawn)} ${verb} been withdrawn, and must not be given.`;
  return [ENROLMENT_STATES[state], withdrawal].filter(Boolean);
}

// What an amendment has added to the form, a sentence for each.
export function additions(before, after) {
  const added = (old, all) => all.filter((each) => !old.includes(each));
  const sentences = added(before.treatments, after.treatments).map(
    (name) => `There is a new treatment, ${quoted(name)}: untick it if this subject must not have it.`,
  );
  for (const { name, levels } of after.fields) {
    const old = before.fields.find((field) => field.name === name);
    const label = quoted(labelFor(name));
    const newLevels = added(old?.levels ?? [], levels ?? []);
    if (!old) sentences.push(`The form now asks for ${label}.`);
    else if (newLevels.length) sentences.push(`You can now choose ${listed(newLevels, "or")} for ${label}.`);
  }
  return sentences;
}
