// The parts of the page that an experiment decides. Text only ever goes in as text.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function fact(term, value, className = "") {
  return element("div", { className }, element("dt", {}, term), element("dd", {}, String(value)));
}

const OTHER = "(other)";
const NOT_KNOWN = "Not known";
const between = (range) => (range ? `From ${range[0]} to ${range[1]}.` : "");

// A covariate's choices, each with the value that is sent. Leaving one unknown is a choice too.
function choices({ levels, allow_other, allow_missing }) {
  const listed = levels.map((level) => [level, level]);
  if (allow_other) listed.push(["Another", OTHER]);
  if (allow_missing) listed.push([NOT_KNOWN, null]);
  return listed;
}

function covariate(field, index) {
  const id = `covariate-${index}`;
  const label = element("label", { htmlFor: id }, field.name);
  if (field.levels) {
    const options = choices(field).map(([text], value) => element("option", { value }, text));
    const prompt = element("option", { value: "" }, "Choose");
    return [label, element("select", { id, required: true }, prompt, ...options)];
  }
  const [min, max] = field.range ?? ["", ""];
  const required = !field.allow_missing;
  const input = element("input", { id, type: "number", step: "any", min, max, required });
  input.setAttribute("aria-describedby", `${id}-hint`);
  const hint = `${between(field.range)} ${required ? "" : "Leave it empty if it is not known."}`;
  return [label, input, element("p", { id: `${id}-hint`, className: "hint" }, hint.trim())];
}

export function build(experiment) {
  const { name, edition, fields, treatments, label, unit, range } = experiment;
  $("name").textContent = name;
  document.title = `${name}: enrolment`;
  $("covariates").replaceChildren(...fields.flatMap(covariate));
  const box = () => element("input", { type: "checkbox", defaultChecked: true });
  const allowed = treatments.map((each) => element("label", { className: "choice" }, box(), each));
  $("allowed").replaceChildren(...allowed);
  $("restriction").hidden = $("correction").hidden = edition < 2;
  $("value-label").textContent = `Outcome${label ? `: ${label}` : ""}${unit ? ` (${unit})` : ""}`;
  $("value-hint").textContent = between(range);
}

// The arrival that the form holds, and the same in words.
export function readArrival({ fields, treatments }) {
  const entries = fields.map((field, index) => {
    const input = $(`covariate-${index}`);
    if (field.levels) return [field.name, ...choices(field)[input.value]];
    const number = input.value === "" ? null : input.valueAsNumber;
    return [field.name, number ?? NOT_KNOWN, number];
  });
  const covariates = Object.fromEntries(entries.map(([name, , value]) => [name, value]));
  const arrival = { type: "arrival", subject: $("subject").value.trim(), covariates };
  const facts = [fact("Subject", arrival.subject), ...entries.map(([n, text]) => fact(n, text))];
  const boxes = $("allowed").querySelectorAll("input");
  const allowed = treatments.filter((_, index) => boxes[index].checked);
  if (allowed.length < treatments.length) {
    arrival.allowed = allowed;
    facts.push(fact("May have", allowed.join("\n")));
  }
  return { arrival, facts };
}

// A field that is hidden is also disabled, or the form would ask for it.
export function fitReport(experiment) {
  const corrects = $("corrects").checked;
  $("value").disabled = $("unknown").checked;
  $("explanation").hidden = $("reason").disabled = !corrects;
  $("identity").hidden = $("outcome-id").disabled = corrects || !experiment.needs_outcome_id;
}

export function readReport(correctionId) {
  const subject = $("reported").value.trim();
  const value = $("unknown").checked ? null : $("value").valueAsNumber;
  if ($("corrects").checked) {
    return { type: "correction", subject, value, id: correctionId, reason: $("reason").value };
  }
  const id = $("outcome-id").disabled ? undefined : $("outcome-id").value.trim();
  return { type: "outcome", subject, value, id };
}
