// Asks the monitor for its state every two seconds, and redraws the parts that changed.

import { bins, overview } from "./bins.js";
import { answer, comparisons, method, otherOutcomes, overTime } from "./overall.js";
import { ago, count, el, heading, named, plural, table } from "./parts.js";

const POLL_MS = 2000;
const STAGES = ["intake", "registry", "allocator"];
const $ = (id) => document.getElementById(id);
const words = (name) => name.replaceAll("_", " ");

let page = 1;
let latestRequest = 0;
let timer;

const model = (found) =>
  found ? ["Model", ago(found.age), `id ${found.id}, since batch ${count(found.batch)}`] : ["Model", "None yet", "the split is even"];

const when = (age, hasHappened) => (age == null && hasHappened ? "time not known" : ago(age));

function figures(state) {
  const { assigned, counted, pending, missing, rejected, excluded } = state.totals;
  const share = missing ? `${((100 * missing) / (counted + missing)).toFixed(1)}% of those due` : "";
  const hasStandIn = state.stand_in != null;
  const others = [rejected && `${count(rejected)} rejected`, excluded && `${count(excluded)} excluded`];
  return [
    ["Open batch", count(state.batch), `last boundary: ${when(state.boundary_age, state.batch > 1)}`],
    ["Assigned", count(assigned), `in ${count(state.occupied_bins)} of ${plural(state.possible_bins, "bin")}`],
    ["Counted", count(hasStandIn ? counted + missing : counted), `last outcome: ${when(state.outcome_age, counted > 0)}`],
    ["Pending", count(pending), "their batch is not counted yet"],
    hasStandIn
      ? ["Sent an outcome", count(counted), [`the others count as ${state.stand_in}`, ...others].filter(Boolean).join(" · ")]
      : ["Missing", count(missing), [share, ...others].filter(Boolean).join(" · ")],
    ...("model" in state ? [model(state.model)] : []),
  ].map(([name, value, note]) => el("div", "card", el("dt", "", name), el("dd", "", value), el("dd", "muted", note)));
}

function warnings(state) {
  if (state.waiting) return [el("p", "notice", `Waiting: ${state.waiting}.`)];
  return Object.entries(state.warnings).map(([kind, message]) => el("p", { className: "warning", id: kind }, message));
}

const coloured = (name, state) => named(name, state.treatments.findIndex((each) => each.name === name));

function forgotten(state) {
  if (!state.forgotten) return [];
  const rows = state.forgotten.map(({ noticed, treatment, group, batch }) => [count(noticed), coloured(treatment, state),
    `It forgot the outcomes of ${group == null ? "all subjects" : `subjects with ${group}`} who came before batch ${count(batch)}.`]);
  return [
    heading("Changes that the learner noticed", "this steers new subjects; the results still use every outcome"),
    table(["#Batch", "What changed", "What the learner did"], rows, "None so far."),
  ];
}

function eliminations(state) {
  if (state.blind) return [];
  const rows = state.eliminations.map((event) => {
    const outcomes = [event.counted, event.best_counted].map(count);
    return [count(event.batch), event.bin, coloured(event.treatment, state), coloured(event.beaten_by, state),
      event.shown.estimates, outcomes.join(" vs "), [event.shown.in_words, el("p", "muted", event.shown.evidence)]];
  });
  const total = state.elimination_count;
  const note = total > rows.length ? `the latest ${rows.length} of ${count(total)}; find a bin to see its own` : "";
  const columns = ["#Batch", "Bin", "Eliminated", "Beaten by", "#Estimates", "#Outcomes", "Evidence"];
  return [heading("Eliminations", note), table(columns, rows, "None so far.")];
}

function workers(state) {
  const rows = state.workers.map(({ name, live, age, stages }) => {
    const isReady = Object.values(stages).every((stage) => stage.ready);
    const [style, word] = !live ? ["", "silent"] : isReady ? ["good", "ready"] : ["busy", "not ready"];
    const numbers = [...STAGES.map((stage) => stages[stage]?.lag), Math.round(stages.intake?.rate ?? 0)];
    return [name, el("span", `tag ${style}`, word), ...numbers.map((each) => count(live ? each : null)), ago(age)];
  });
  const columns = ["Worker", "State", "#Intake lag", "#Registry lag", "#Allocator lag", "#Events a second", "#Heard"];
  return [heading("Workers", "lag is the number of records not yet read"), table(columns, rows, "No worker has reported.")];
}

// A state folder has no partitions, and numbers its events.
const place = ({ topic, partition, offset }) =>
  partition == null ? `event ${count(offset)}` : `${topic}, partition ${partition}, offset ${offset}`;

function rejections(state) {
  const counts = Object.entries(state.rejections).map(([reason, number]) => `${words(reason)}: ${count(number)}`);
  const note = (state.rejections_are_cut ? "of the latest: " : "") + counts.join(" · ");
  const rows = state.latest_rejections.map(({ reason, source, subject, message }) => [
    el("span", "tag", words(reason)),
    [message, el("p", "muted", subject != null && `Subject “${subject}” · `, place(source))],
  ]);
  return [heading("Rejections", note), table(["Reason", "Event"], rows, counts.length ? "None that needs a look." : "None so far.")];
}

function accepted(state) {
  if (!state.latest_warning_events?.length) return [];
  const counts = Object.entries(state.warning_events).map(([kind, number]) => `${words(kind)}: ${count(number)}`);
  const rows = state.latest_warning_events.map(({ kind, message }) => [el("span", "tag", words(kind)), message]);
  return [heading("Accepted with a warning", counts.join(" · ")), table(["Kind", "Warning"], rows)];
}

function actions(state) {
  const rows = state.actions.map((each) => [count(each.batch), each.action, each.what ?? each.treatment, each.reason]);
  const columns = ["#Batch", "Action", "What", state.blind ? "" : "Reason"];
  return [heading("Operators’ actions", ""), table(columns, rows, "None so far.")];
}

function circumstances({ season, traffic, finished, final }) {
  return [
    season > 1 && `season ${season}`,
    traffic && !finished && `${traffic.shown} of traffic${traffic.layer ? ` in “${traffic.layer}”` : ""}`,
    finished && (final ? "final" : "finished"),
  ].filter(Boolean);
}

function draw(state) {
  document.title = `${state.name} · stream-alloc`;
  $("name").textContent = state.name;
  $("design").textContent = state.measure.concat(...circumstances(state).map((each) => ` · ${each}`));
  $("paused").hidden = !state.paused;
  $("shipped").hidden = !state.shipped;
  const alarms = Object.keys(state.warnings).length;
  $("alarms").hidden = !alarms;
  $("alarms").textContent = `${plural(alarms, "warning")} below`;
  $("blind").hidden = !state.blind;
  $("found").textContent = (state.found < state.occupied_bins ? `${count(state.found)} of ${count(state.occupied_bins)}` : "as of the last boundary")
    + (state.largest_first ? "; the largest first" : "");
  $("pager").hidden = state.pages === 1;
  $("page").textContent = `${count(state.page)} of ${count(state.pages)}`;
  $("previous").disabled = state.page === 1;
  $("next").disabled = state.page === state.pages;
  const parts = {
    answer, warnings, comparisons, otherOutcomes, figures, overview, bins, overTime, forgotten, eliminations, actions, method, workers,
    rejections, accepted,
  };
  for (const [id, part] of Object.entries(parts)) {
    const fresh = $(id).cloneNode();
    fresh.append(...part(state));
    const shown = $(id).querySelectorAll("details");
    fresh.querySelectorAll("details").forEach((each, index) => (each.open = shown[index]?.open));
    // What has not changed is left alone, so that a selection or a tooltip survives.
    if (!fresh.isEqualNode($(id))) $(id).replaceChildren(...fresh.childNodes);
  }
}

async function refresh() {
  clearTimeout(timer);
  const request = ++latestRequest;
  // Not a relative URL, which `fetch` refuses when the page's own holds a password.
  const url = new URL("state", location.origin + location.pathname);
  url.search = new URLSearchParams({ search: $("search").value.trim(), page });
  const state = await fetch(url, { signal: AbortSignal.timeout(10000) })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  if (request !== latestRequest) return;
  timer = setTimeout(refresh, POLL_MS);
  $("connection").textContent = state ? "Live" : "Not connected: these figures are old";
  $("connection").className = state ? "pill good" : "pill bad";
  if (state) {
    page = state.page;
    draw(state);
  }
}

function turnTo(wanted) {
  page = wanted;
  refresh();
}

// The search lives in the address, so that a bin can be bookmarked and Back works.
function followAddress() {
  $("search").value = new URLSearchParams(`q=${location.hash.slice(1)}`).get("q");
  turnTo(1);
}

$("search").addEventListener("input", () => {
  history.replaceState(null, "", `#${encodeURIComponent($("search").value)}`);
  turnTo(1);
});
$("previous").addEventListener("click", () => turnTo(page - 1));
$("next").addEventListener("click", () => turnTo(page + 1));
addEventListener("hashchange", followAddress);
followAddress();
