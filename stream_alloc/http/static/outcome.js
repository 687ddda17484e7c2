// What an outcome form asks, and the report that its values make.

import { durationInWords, labelFor, listed } from "./words.js";

const LONGEST_REASON = 2000;
export const REPORTER = { id: "reported-by", kind: "text", label: "Your name (optional)", isOptional: true };

// How several reports make one outcome, and what a correction must therefore give.
const COMBINED = {
  sum: { whole: "total", hint: "Reports are added up, so enter this one's value alone." },
  mean: { whole: "average", hint: "Reports are averaged, so enter this one's value alone." },
  max: { whole: "highest value", hint: "The highest value that is reported counts." },
  last: { whole: "latest value", hint: "The latest value that is reported counts." },
  count: { whole: "count", hint: "Each report counts as one." },
};

const keyOf = ({ name }) => `outcome ${name ?? ""}`;
export const titleOf = ({ name, label }) => label ?? labelFor(name ?? "outcome");

// The outcome that is chosen, if one is, and the kind of report.
export function choiceIn(typed, { outcomes, is_basic }) {
  const outcome = outcomes.length > 1 ? outcomes.find((each) => keyOf(each) === typed.which) : outcomes[0];
  const derived = outcomes.filter(({ of }) => of && of === outcome?.name);
  const corrects = !is_basic && Boolean(typed.corrects || outcome?.of);
  return { outcome, derived, corrects };
}

export function fieldsOf(typed, form) {
  const { outcome, derived, corrects } = choiceIn(typed, form);
  const fields = [{ id: "reported", kind: "text", label: "Subject" }];
  if (form.outcomes.length > 1) {
    const choices = form.outcomes.map((each) => ({ key: keyOf(each), text: titleOf(each) }));
    fields.push({ id: "which", kind: "choice", label: "Which outcome", choices });
  }
  if (!outcome) return fields;

  const sharing = [outcome, ...derived];
  if (corrects || sharing.some(({ combine }) => combine !== "count")) {
    if (!typed.unknown) fields.push(valueField(outcome, corrects));
    fields.push({ id: "unknown", kind: "tick", label: "It will never be known" });
  }
  if (!form.is_basic) fields.push(correctionField(outcome, derived, corrects));
  if (corrects) {
    fields.push({ id: "reason", kind: "text", label: "Reason for the correction", longest: LONGEST_REASON });
  } else {
    if (sharing.some(({ combine }) => combine !== "first")) fields.push(OCCASION);
    if (sharing.some(({ window }) => window)) fields.push(timeField(outcome));
  }
  return form.is_basic ? fields : [...fields, REPORTER];
}

const OCCASION = {
  id: "outcome-id",
  kind: "text",
  label: "Which visit or event",
  hint: "Give each of a subject's reports its own name, such as “visit 2”, so that none counts twice.",
};

export function valueLabel(outcome, corrects) {
  const title = titleOf(outcome) + (outcome.unit ? ` (${outcome.unit})` : "");
  if (!corrects) return title;
  const whole = COMBINED[outcome.combine]?.whole;
  return `${title}: the ${whole ? `new ${whole}` : "right value"}`;
}

// A range limits a subject's whole outcome, and so cannot rule out one part of a sum or a count.
function rangeOf({ range, combine }, corrects) {
  return corrects || !["sum", "count"].includes(combine) ? range : null;
}

// A value outside this gets a question. A part of a sum is seldom larger than the whole may be.
export function likelyRange(outcome, corrects) {
  const { range, combine } = outcome;
  const isPart = range && combine === "sum" && !corrects;
  return isPart ? [Math.min(range[0], 0), Math.max(range[1], 0)] : rangeOf(outcome, corrects);
}

function valueField(outcome, corrects) {
  const [range, combined] = [rangeOf(outcome, corrects), COMBINED[outcome.combine]];
  const hints = [
    combined && (corrects ? `This replaces all of the subject's reports so far. Enter the ${combined.whole} over all of them.` : combined.hint),
    range && `From ${range[0]} to ${range[1]}.`,
  ];
  return {
    id: valueId(outcome, corrects),
    kind: "number",
    label: valueLabel(outcome, corrects),
    hint: hints.filter(Boolean).join(" "),
    range: outcome.clips ? null : range, // a value that would be clipped gets a question instead
    isNeverNegative: range?.[0] >= 0,
  };
}

// A typed value must not carry over to another outcome, nor from one visit to the whole.
function valueId({ name, combine }, corrects) {
  return `${corrects && combine in COMBINED ? "whole" : "value"}:${encodeURIComponent(name ?? "")}`;
}

function correctionField(outcome, derived, corrects) {
  const field = { id: "corrects", kind: "tick", label: "This corrects an earlier report" };
  if (outcome.of) {
    const hint = "This outcome is worked out from another's reports, so it can only be corrected.";
    return { ...field, hint, isFixed: true, isTicked: true };
  }
  const others = derived.length ? ` It does not change ${listed(derived.map(titleOf), "or")}, which you may need to correct too.` : "";
  return { ...field, hint: corrects ? `The record keeps the original.${others}` : "" };
}

function timeField({ window }) {
  const [start, end] = window?.map(durationInWords) ?? [];
  const period = parseFloat(start) > 0 ? `from ${start} to ${end}` : `up to ${end}`;
  const hint = `Leave it empty if it was just now.${window ? ` It counts ${period} after enrolment.` : ""}`;
  return { id: "time", kind: "time", label: "When it happened", hint, isOptional: true };
}

// With an id of its own, a new report is never taken for a repeat of one that has been corrected.
export function reportOf(values, { outcome, corrects }, ticket) {
  return {
    type: corrects ? "correction" : "outcome",
    subject: values.reported,
    name: outcome.name,
    id: values[OCCASION.id] ?? ticket,
    value: values.unknown ? null : (values[valueId(outcome, corrects)] ?? 1),
    time: values.time,
    reason: values.reason,
    by: values[REPORTER.id],
  };
}
