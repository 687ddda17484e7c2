// Runs what the person does, one action at a time, and has the page refreshed in between.

import * as api from "./api.js";
import { $ } from "./dom.js";
import { forgetAll } from "./memory.js";
import * as place from "./place.js";
import { isHeld, shownView, tell } from "./views.js";
import { wordsFor } from "./words.js";

const REFRESH_MS = 5000;
const SLOW_MS = 500;

let running = null; // the promise of the action in progress

// Nothing else happens meanwhile, so an answer is never shown under another subject or experiment.
function act(action) {
  if (running) return;
  const slow = setTimeout(() => ($("waiting").textContent = "Waiting for the server…"), SLOW_MS);
  document.body.ariaBusy = true;
  place.dropRefreshes();
  tell();
  running = explainFailure(action).finally(() => {
    clearTimeout(slow);
    $("waiting").textContent = "";
    document.body.ariaBusy = false;
    running = null;
    place.showNotices();
  });
}

async function explainFailure(action) {
  try {
    await action();
  } catch (error) {
    // Any refusal may mean that the page is out of date.
    if (error instanceof api.Failure && !(error instanceof api.NoAnswer)) await place.refresh();
    tell(wordsFor(error));
    if (!(error instanceof api.Failure)) throw error;
  }
}

function onSubmit(form, action) {
  $(form).addEventListener("submit", (event) => {
    event.preventDefault();
    act(action);
  });
}

for (const [id, task] of Object.entries(place.TASKS)) onSubmit(id, task.submit);

onSubmit("sign-in", async () => {
  const token = $("token").value.trim();
  $("token").value = "";
  await place.signIn(token);
});

onSubmit("answer", () => {
  if (!isHeld() || $("noted").checked) return place.dismissAnswer();
  tell("Tick “I have noted this” first.");
  $("noted").focus();
});

$("replies").addEventListener("click", ({ target }) => target.action && act(target.action));

for (const tab of $("tasks").children) {
  tab.addEventListener("click", () => act(() => place.turnTo(tab.dataset.task)));
}

$("sign-out").addEventListener("click", () => {
  forgetAll();
  location.reload();
});

// The form must stay as it was sent until the answer comes.
addEventListener("beforeinput", (event) => running && event.preventDefault());

addEventListener("popstate", async () => {
  while (running) await running;
  act(place.followAddress);
});

// A browser may keep a page whole, tokens and all, for its Back button.
addEventListener("pageshow", ({ persisted }) => persisted && location.reload());

async function refreshIfIdle() {
  if (!running && !document.hidden && shownView() !== "sign-in") await place.refresh();
}

document.addEventListener("visibilitychange", refreshIfIdle);
addEventListener("online", refreshIfIdle);

async function keepRefreshing() {
  try {
    await refreshIfIdle();
  } finally {
    setTimeout(keepRefreshing, REFRESH_MS);
  }
}

act(place.refresh);
setTimeout(keepRefreshing, REFRESH_MS);
