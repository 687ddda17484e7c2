// Shows what to give an enrolled subject, and keeps that up to date for as long as it is shown.

import * as api from "./api.js";
import { fact } from "./dom.js";
import { forgetUnseen, unseen } from "./memory.js";
import * as views from "./views.js";
import { quoted } from "./words.js";

const GIVE_REASONS = {
  shipped: "The experiment has ended, and subjects now switch to the treatment that was chosen.",
  withdrawn: "The treatment that this subject was to have has been withdrawn.",
  excluded: "This subject has been excluded from the experiment.",
  not_allowed: "The treatment that this subject was to have is one that they must not have.",
};
const OUTSIDE = {
  roll_out: "This subject was not randomised, since randomisation had ended.",
  forced: "This subject was not randomised, since their treatment was chosen for them.",
};

// `ruledOut` lists treatments that the person has just said that this subject must not have.
export function showAssignment(name, assignment, { headline, ruledOut = [], holds = false }) {
  async function update() {
    return contentOf(await api.lookUp(name, { subject: assignment.subject }), headline, ruledOut);
  }
  if (unseen(name)?.subject === assignment.subject) forgetUnseen(name);
  views.answer(contentOf(assignment, headline, ruledOut), { holds, update });
}

// The treatment to give comes first, and any other is struck out.
function contentOf({ subject, treatment, bin, outside, give, give_reason: reason }, headline, ruledOut) {
  if (reason === "excluded") give = null; // they may have withdrawn their consent
  else if (ruledOut.includes(give)) [give, reason] = [null, "not_allowed"];

  const facts = [];
  if (give === treatment) facts.push(fact("Treatment", treatment, "treatment"));
  else {
    if (give !== null) facts.push(fact("Give now", give, "treatment"));
    facts.push(fact("First assigned", treatment, "treatment stopped"));
  }
  facts.push(fact("Subject", subject));
  if (bin !== "all") facts.push(fact("Group", bin));

  const causes = reason ? [GIVE_REASONS[reason]] : [];
  if (give !== treatment) causes.push(`Do not give ${quoted(treatment)}.`);
  if (give === null) causes.push("Ask whoever runs the experiment what to give.");
  const warnings = [causes.join(" "), OUTSIDE[outside]].filter(Boolean);

  if (reason === "excluded") headline = "Excluded";
  else if (outside) headline = `${headline}, not randomised`;
  return { headline, facts, warnings };
}
