// Which view is shown, and the two views that every task uses: a question and an answer.

import { $, element, fill, note } from "./dom.js";

const VIEWS = ["sign-in", "choose", "enrol", "look-up", "report", "question", "answer"];
const DOUBLE_TAP_MS = 600;

let shown = null;
let updater = null; // of the answer that is shown

export const shownView = () => shown;

// An answer that must be ticked as noted. Nothing but the person may take it away.
export const isHeld = () => shown === "answer" && !$("noting").hidden;

// Shows one view, or none for null.
export function show(view) {
  // The second tap of a double tap must not land on what has just appeared under the finger.
  if ([shown, view].some((each) => each === "question" || each === "answer")) {
    document.body.animate({ pointerEvents: ["none", "none"] }, DOUBLE_TAP_MS);
  }
  shown = view;
  updater = null;
  for (const each of VIEWS) $(each).hidden = each !== view;
  document.body.classList.toggle("held", isHeld());
  tell();
  if (!view) return;
  scrollTo(0, 0);
  $(view).querySelector("h2[tabindex], input").focus();
}

// Says what went wrong, until the next action. With no text, it takes that away.
export function tell(problem) {
  fill($("problem"), problem ? [note(problem)] : []);
  if (problem) $("problem").scrollIntoView({ block: "nearest" });
}

// Each reply is a button's text and its action, and the first is the usual one.
export function ask(headline, body, replies) {
  $("question-headline").textContent = headline;
  $("question-body").replaceChildren(...body);
  const buttons = replies.map(([text, action]) => element("button", { type: "button", action }, text));
  buttons[0].className = "primary";
  $("replies").replaceChildren(...buttons);
  // So that the browser's Back returns to the form.
  if (!history.state?.isQuestion) history.pushState({ isQuestion: true }, "");
  show("question");
}

// `update` fetches the content again, for an answer that can go out of date on the screen.
export function answer(content, { holds = false, update = null } = {}) {
  writeAnswer(content);
  $("noting").hidden = !holds;
  $("noted").checked = false;
  show("answer");
  updater = update;
}

export async function updateAnswer() {
  const update = updater;
  const content = await update?.();
  if (content && update === updater) writeAnswer(content);
}

function writeAnswer({ headline, facts, warnings, hint = "" }) {
  $("answer-hint").textContent = hint;
  fill($("headline"), [new Text(headline)]);
  fill($("facts"), facts);
  fill($("warnings"), warnings.map(note));
}
