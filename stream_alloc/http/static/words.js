// The server's codes, in words for the person at the desk.

import { NoAnswer, NotServed, Refused, SignedOut } from "./api.js";

const ASK = "Ask whoever runs the experiment.";

export const quoted = (text) => `“${text}”`;
export const listed = (texts, word = "and") => texts.map(quoted).join(` ${word} `);

// "spend_before" is "Spend before", but "eGFR" stays as it is.
export function labelFor(name) {
  const words = name.replaceAll("_", " ");
  return words === words.toLowerCase() ? words[0].toUpperCase() + words.slice(1) : words;
}

export const ENROLMENT_STATES = {
  paused: "Enrolment is paused, so nobody new can be enrolled for now. Look-ups and outcomes go on.",
  finished: "Enrolment has finished. Look-ups and outcomes go on.",
  roll_out: "Randomisation has ended. A new subject is given a chosen treatment, and is not part of the results.",
};

export const FORM_CHANGED = "The experiment has changed. Check the form before you go on.";

const REFUSALS = {
  changed: () => "Nothing was recorded, because the experiment has just changed. Check the form, and go on again.",
  no_id: () => "This is not an id. Give each subject an id of their own.",
  conflicting_arrival: () => "This subject was not enrolled, because someone has just taken this id.",
  paused: () => "This subject was not enrolled, because enrolment is paused.",
  finished: () => "This subject was not enrolled, because enrolment has finished.",
  not_in_traffic: () =>
    "This subject was not enrolled. For now the experiment takes only a share of subjects, chosen by " +
    "their ids, and this one is not among them. Do not try another id.",
  no_treatment_allowed: () =>
    "This subject was not enrolled, because every treatment that they may have is withdrawn.",
  not_enrolled: ({ similar }) =>
    `No subject with this id has been enrolled. ${similar.length ? `Did you mean ${listed(similar, "or")}?` : "Check the id."}`,
  outside_window: () => "This was not recorded, because its time is outside the period that the form states.",
  too_many_outcomes: () => `This was not recorded, because the subject has too many reports already. ${ASK}`,
  invalid_event: ({ message }) =>
    `The experiment cannot take these details. If they are right, tell whoever runs it this: ${message}.`,
};

export function wordsFor(error) {
  if (error instanceof NoAnswer) return "The server gave no answer. Try again: it is safe to repeat this.";
  if (error instanceof SignedOut) return "Your token is no longer accepted. Sign in again: what you typed is kept.";
  if (error instanceof NotServed) return "Nothing was recorded, because this experiment is no longer here.";
  if (!(error instanceof Refused)) return "This page has failed. Reload it: what you typed is kept.";
  const cause = error.facts.message ?? error.reason;
  return REFUSALS[error.reason]?.(error.facts) ?? `This was not accepted. Tell whoever runs the experiment this: ${cause}.`;
}

const UNITS = { ms: "millisecond", s: "second", m: "minute", h: "hour", d: "day", w: "week" };

// "14d" is "14 days".
export function durationInWords(duration) {
  const [, count, unit] = duration.match(/([\d.]+)\s*([a-z]+)/);
  return `${count} ${UNITS[unit]}${Number(count) === 1 ? "" : "s"}`;
}
