// Which experiment and task are open. It keeps them in step with the address and the server.
//
// A task is a module with a `role` and these functions: `fetchForm` asks the server for its form,
// `open` turns to an experiment, `follow` takes each version of the form, `notices` says what the
// person should know first, and `submit` acts.

import * as api from "./api.js";
import { $, element, fill, note } from "./dom.js";
import * as enrol from "./enrol.js";
import * as lookUp from "./look-up.js";
import { forgetUnseen, recall, remember } from "./memory.js";
import * as report from "./report.js";
import { isHeld, show, shownView, tell, updateAnswer } from "./views.js";
import { FORM_CHANGED, quoted, wordsFor } from "./words.js";

export const TASKS = { enrol, "look-up": lookUp, report };
const OUT_OF_TOUCH = "This page cannot check with the server, so what it shows may be out of date. It keeps trying.";

let task = recall("task") ?? "enrol";
let opened = null; // the experiment's name and its form's version, once the task is open
let isInTouch = true;
let turn = 0; // a refresh may change the page only while this stays as it was

class Overtaken extends Error {}

export function dropRefreshes() {
  turn += 1;
}

export async function refresh() {
  const mine = ++turn;
  const unlessOvertaken = (promise) =>
    promise.finally(() => {
      if (turn !== mine) throw new Overtaken();
    });
  try {
    await followServer(unlessOvertaken);
    isInTouch = true;
  } catch (error) {
    if (error instanceof Overtaken) return;
    if (!(error instanceof api.Failure)) throw error;
    isInTouch = error instanceof api.SignedOut && !isHeld();
    if (isInTouch) showSignIn(opened ? wordsFor(error) : "");
    else if (error instanceof api.Refused) tell(wordsFor(error));
  }
  $("sign-out").hidden = !api.hasToken();
  showNotices();
}

async function followServer(unlessOvertaken) {
  const { role, fetchForm } = TASKS[task];
  const names = await unlessOvertaken(api.experimentNames(role));
  // With several to choose from, it never guesses.
  if (!nameInAddress() && names.length === 1) history.replaceState(null, "", `#${names[0]}`);
  const name = nameInAddress();
  $("switch").hidden = !names.includes(name) || names.length < 2;
  if (!names.includes(name)) {
    if (isHeld()) throw new api.NotServed();
    return showExperiments(names, name);
  }
  showHeader(name);
  if (!api.hasRole(role)) throw new api.SignedOut();
  showForm(name, await unlessOvertaken(fetchForm(name)));
  await unlessOvertaken(updateAnswer());
  if (task === "enrol") await enrol.showUnseen(unlessOvertaken);
}

function nameInAddress() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1);
  }
}

function showHeader(name) {
  $("name").textContent = name || "Enrolment";
  document.title = name ? `${name}: enrolment` : "Enrolment";
  $("tasks").hidden = !name;
  for (const tab of $("tasks").children) tab.ariaCurrent = tab.dataset.task === task;
}

function showForm(name, form) {
  if (opened?.version === form.version) return;
  if (!opened) TASKS[task].open(name);
  TASKS[task].follow(form);
  const wasAsking = shownView() === "question"; // about details from the older form
  if (!opened || wasAsking) show(task);
  if (wasAsking) tell(FORM_CHANGED);
  opened = { name, version: form.version };
}

function showSignIn(problem) {
  opened = null;
  $("token-label").textContent = $("tasks").hidden ? "Token" : `The ${TASKS[task].role} token`;
  if (shownView() !== "sign-in") show("sign-in");
  tell(problem);
}

function showExperiments(names, sought) {
  opened = null;
  showHeader("");
  const hints = [
    sought && `This server is not running an experiment called ${quoted(sought)}.`,
    !names.length && "There are no experiments here yet.",
  ];
  fill($("choose-headline"), [new Text(sought ? "Not found" : "Choose an experiment")]);
  fill($("choose-hint"), [new Text(hints.find(Boolean) || "")]);
  const links = [...names].sort().map((name) => element("a", { href: `#${name}` }, name));
  fill($("experiments"), links.map((link) => element("li", {}, link)));
  if (shownView() !== "choose") show("choose");
}

export function showNotices() {
  // An answer has its own warnings, and nothing may push its treatment off a phone's screen.
  const notices = opened && shownView() !== "answer" ? TASKS[task].notices() : [];
  const hasNews = notices.some((text) => !$("notices").textContent.includes(text));
  fill($("notices"), (isInTouch ? notices : [OUT_OF_TOUCH, ...notices]).map(note));
  if (hasNews) scrollTo(0, 0); // the person may be far down the form
}

// What was open goes at once, even if the server is slow to give what comes next.
async function reopen() {
  opened = null;
  show(null);
  showNotices();
  await refresh();
}

function setTask(next) {
  task = next;
  remember("task", task);
}

export async function turnTo(next) {
  if (next === task && opened) return show(task);
  setTask(next);
  showHeader(nameInAddress());
  await reopen();
}

export async function followAddress() {
  if (nameInAddress() !== opened?.name) {
    showHeader("");
    await reopen();
  } else if (!isHeld()) show(task);
}

export async function signIn(token) {
  const isFirst = !api.hasToken();
  try {
    await api.signIn(token);
  } catch (error) {
    if (error instanceof api.SignedOut) return tell("This token is not known.");
    throw error;
  }
  if (isFirst && !api.hasRole(TASKS[task].role) && api.hasToken()) {
    setTask(api.hasRole("outcomes") ? "report" : "enrol");
  }
  await refresh();
  if (isInTouch && shownView() === "sign-in") tell(`This is not the ${TASKS[task].role} token.`);
}

export function dismissAnswer() {
  if (isHeld()) forgetUnseen(opened.name);
  show(task);
}
