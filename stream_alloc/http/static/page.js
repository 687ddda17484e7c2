// Which view is shown, and what each form does.

import * as api from "./api.js";
import { $, build, element, fact, fitReport, readArrival, readReport } from "./fields.js";

const VIEWS = ["sign-in", "enrol", "confirm", "look-up", "report", "answer"];
const ROLES = { enrol: "enrolment", "look-up": "enrolment", report: "outcomes" };
const RECEIPTS = {
  done: "Recorded",
  sent: "Sent",
  repeat: "Sent before, so nothing has changed",
  waiting: "Kept, but not counted",
};
const GIVE_REASONS = {
  shipped: "The experiment has ended, and subjects now switch to the treatment that was chosen.",
  withdrawn: "The treatment that this subject was to have has been withdrawn.",
  excluded: "This subject has been excluded from the experiment.",
  not_allowed: "The treatment that this subject was to have is not one that you have allowed.",
};

let experiments = [];
let experiment = null;
let task = "enrol";
let arrival = null; // the one that is being confirmed
let correctionId = null; // kept until the form changes, so that trying again is safe
let isBusy = false;

function show(view) {
  for (const each of VIEWS) $(each).hidden = each !== view;
  $("problem").textContent = "";
  $(view).querySelector("h2[tabindex], input").focus();
}

function open(next) {
  task = next;
  for (const tab of $("tasks").children) tab.setAttribute("aria-current", tab.dataset.view === task);
  $("token-label").textContent = experiment ? `The ${ROLES[task]} token` : "Token";
  show(api.has(ROLES[task]) ? task : "sign-in");
}

function clear(form) {
  $(form).reset();
  $("restriction").open = false;
  fitReport(experiment);
}

function choose(name) {
  const chosen = experiments.find((each) => each.name === name) ?? experiments[0];
  if (JSON.stringify(chosen) === JSON.stringify(experiment)) return;
  experiment = chosen;
  $("experiment").value = chosen.name;
  build(chosen);
  Object.keys(ROLES).forEach(clear);
}

// Also between subjects, since an amendment may have added a level or a treatment.
async function load(token) {
  const found = await api.signIn(token);
  if (!found) return false;
  experiments = found;
  const name = experiment?.name ?? location.hash.slice(1);
  $("experiment").replaceChildren(...found.map((each) => element("option", {}, each.name)));
  $("experiment").hidden = found.length < 2;
  $("tasks").hidden = false;
  choose(name);
  $("experiment").value = experiment.name;
  return true;
}

function answer(headline, facts, warnings) {
  $("headline").textContent = headline;
  $("facts").replaceChildren(...facts);
  const notes = warnings.map((text) => element("p", { className: "note bad" }, text));
  $("warnings").replaceChildren(...notes);
  clear(task);
  show("answer");
}

// The treatment to give comes first, and any other is struck out.
function showAssignment(headline, { subject, treatment, bin, give, give_reason }, notes = []) {
  const facts = [];
  if (give === treatment) facts.push(fact("Treatment", treatment, "treatment"));
  else {
    if (give !== null) facts.push(fact("Give now", give, "treatment"));
    facts.push(fact("First assigned", treatment, "treatment stopped"));
  }
  facts.push(fact("Subject", subject), ...(bin === "all" ? [] : [fact("Group", bin)]));
  const causes = give_reason ? [GIVE_REASONS[give_reason]] : [];
  if (give !== treatment) causes.push(`Do not give “${treatment}”.`);
  if (give === null) causes.push("Ask whoever runs the experiment what to give.");
  answer(headline, facts, causes.length ? [causes.join(" "), ...notes] : notes);
}

// One thing at a time, so that an answer is never shown under another subject or experiment.
async function attempt(action) {
  if (isBusy) return;
  document.body.ariaBusy = $("experiment").disabled = isBusy = true;
  $("problem").textContent = "";
  try {
    await action();
  } catch (error) {
    $("problem").textContent = error.message;
    $("problem").scrollIntoView({ block: "nearest" });
    if (!(error instanceof api.Refused)) throw error;
  } finally {
    document.body.ariaBusy = $("experiment").disabled = isBusy = false;
  }
}

function onSubmit(form, action) {
  $(form).addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(action);
  });
}

onSubmit("sign-in", async () => {
  const isFirst = !experiment;
  const token = $("token").value.trim();
  $("token").value = "";
  if (!(await load(token))) throw new api.Refused("This token is not known.");
  open(isFirst && !api.has("enrolment") && api.has("outcomes") ? "report" : task);
  if (!api.has(ROLES[task])) throw new api.Refused(`This is not the ${ROLES[task]} token.`);
});

onSubmit("enrol", async () => {
  const entered = readArrival(experiment);
  ({ arrival } = entered);
  if (arrival.allowed?.length === 0) throw new api.Refused("Leave at least one treatment ticked.");
  // Only a courtesy, since enrolling again gives the same assignment.
  const given = await api.lookUp(experiment.name, arrival.subject).catch(() => null);
  if (!given) {
    $("entered").replaceChildren(...entered.facts);
    return show("confirm");
  }
  if (given.give !== null && arrival.allowed?.includes(given.give) === false) {
    Object.assign(given, { give: null, give_reason: "not_allowed" });
  }
  const note = "This subject was enrolled before. If this is someone new, check the id.";
  showAssignment("Already enrolled", given, [note]);
});

onSubmit("confirm", async () => {
  showAssignment("Enrolled", await api.enrol(experiment.name, arrival));
});

onSubmit("look-up", async () => {
  const given = await api.lookUp(experiment.name, $("sought").value.trim());
  if (!given) throw new api.Refused("No subject with this id has been enrolled.");
  showAssignment("Enrolled", given);
});

onSubmit("report", async () => {
  correctionId ??= `page ${crypto.getRandomValues(new BigUint64Array(1))[0].toString(16)}`;
  const event = readReport(correctionId);
  if (api.has("enrolment")) {
    const given = await api.lookUp(experiment.name, event.subject).catch(() => "not known");
    if (!given) throw new api.Refused("No subject with this id has been enrolled.");
  }
  const { state, warnings = [] } = await api.report(experiment.name, event);
  correctionId = null;
  const notes = warnings.map(({ message }) => `Check the value: ${message}.`);
  if (state === "waiting") notes.push("No subject with this id has been enrolled. Check the id.");
  const term = event.type === "correction" ? "Corrected outcome" : "Outcome";
  const facts = [fact("Subject", event.subject), fact(term, event.value ?? "Never to be known")];
  answer(RECEIPTS[state], facts, notes);
});

$("report").addEventListener("input", () => {
  correctionId = null;
  fitReport(experiment);
});
$("back").addEventListener("click", () => attempt(() => show("enrol")));
$("next").addEventListener("click", () =>
  attempt(async () => {
    await load().catch(() => null);
    open(task);
  }),
);
for (const tab of $("tasks").children) {
  tab.addEventListener("click", () => attempt(() => open(tab.dataset.view)));
}
$("experiment").addEventListener("change", () => {
  choose($("experiment").value);
  history.replaceState(null, "", `#${experiment.name}`);
  open(task);
  $("experiment").focus();
});
// Scrolling the page must not change a number.
addEventListener("wheel", ({ target }) => target.type === "number" && target.blur(), { passive: true });

attempt(async () => {
  await load();
  open(task);
});
