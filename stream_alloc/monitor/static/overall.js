// The answer, the comparisons behind it, and how they and the allocation have moved.

import { bar, chart, ruler } from "./charts.js";
import { ago, colour, count, el, heading, named } from "./parts.js";

const VERDICTS = { better: "good", worse: "bad" };

// Until the history has been read, the monitor cannot know which results are current.
const isShown = (state) => state.overall && !state.waiting;

function asOf({ batch, time, age }) {
  const closed = batch > 1 ? `after batch ${count(batch - 1)} closed` : "during batch 1";
  const when = new Date(1000 * time).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" });
  return `Worked out ${closed}, on ${when} (${ago(age)}).`;
}

const foldable = (line) => el("details", "", el("summary", "", el("span", "", line)));

export function answer(state) {
  if (!isShown(state)) return [];
  const { as_of, headline, summary, points } = state.overall;
  if (!as_of) return [el("div", "card answer", el("h2", "", headline), el("p", "", summary))];
  return [el("div", "card answer",
    el("h2", "", headline),
    el("dl", "points", points.map(({ label, lines, tone }) =>
      el("div", `tone-${tone}`, el("dt", "", label),
        lines.map((line) => el("dd", "", tone === "warning" && lines.length > 1 ? foldable(line) : line))))),
    el("p", "as-of muted", asOf(as_of), " ", el("a", { href: "report" }, "Read the full report")))];
}

const plotCard = (title, lines, axis, state, last) => el("div", "card",
  el("div", "contrast head muted",
    el("h3", "who", title), el("span", "figure", `Difference and ${state.overall.interval_name}`), el("span", "chance", last)),
  lines,
  el("div", "contrast foot", el("div", "plot", ruler(axis))));

const scaleNote = ({ unit, direction }) => [unit && `in ${unit}`, direction].filter(Boolean).join("; ");

export function comparisons(state) {
  if (!isShown(state) || !state.overall.as_of) return [];
  const { control, contrasts, rows, ranking, axis, groups } = state.overall;
  const rank = (row) => ranking.indexOf(row.treatment);
  return [
    heading("The treatments compared", scaleNote(state.overall)),
    el("div", "stack",
      contrasts.length > 0 && plotCard(`“${ranking[0]}” against each other treatment`,
        contrasts.map((row) => contrast(row, axis, state, "against ")), axis, state),
      plotCard(`Each treatment against “${control}”`,
        rows.toSorted((a, b) => rank(a) - rank(b)).map((row) => contrast(row, axis, state)), axis, state, "Chance of being best"),
      groups.map((paragraph) => el("p", "", paragraph))),
  ];
}

export function otherOutcomes(state) {
  if (!isShown(state) || !state.overall.outcomes.length) return [];
  const cards = state.overall.outcomes.map((outcome) => {
    const { label, guardrail, rows, axis } = outcome;
    const title = [label, guardrail && el("span", "tag", `guardrail: ${guardrail}`), el("span", "muted", scaleNote(outcome))];
    return plotCard(el("span", "line", title), rows.map((row) => contrast(row, axis, state)), axis, state);
  });
  return [heading("Other outcomes", `each treatment against “${state.overall.control}”`), el("div", "stack", cards)];
}

function contrast(row, axis, state, prefix = "") {
  const index = state.overall.rows.findIndex((each) => each.treatment === row.treatment);
  const { shown } = row;
  const meter = { className: "meter", style: { "--share": `${100 * row.chance_of_best}%` } };
  return el("div", { className: "contrast", style: colour(index) },
    el("div", "who line",
      named(prefix + row.treatment, index),
      el("span", `tag ${VERDICTS[row.verdict] ?? ""}`, prefix && row.verdict ? `“${state.overall.ranking[0]}” is ${shown.verdict}` : shown.verdict),
      row.caught && el("span", "tag bad", "caught by the guardrail"),
      row.withdrawn && el("span", "tag bad", "withdrawn"),
      state.treatments[index]?.returned_bins > 0 && el("span", "tag busy", "returned")),
    el("div", "plot", shown.bar ? bar(shown.bar, axis) : el("span", "muted", row.note)),
    el("div", "figure",
      shown.bar && [el("b", "", shown.difference), el("span", "interval-text", ` ${shown.interval}`)],
      shown.basis && el("p", "muted", shown.basis),
      shown.bar && state.overall.final && el("p", "any-time muted", `Any-time interval: ${shown.any_time_interval}`)),
    el("div", "chance", row.chance_of_best != null && [el("span", meter), el("b", "", shown.chance_of_best)]));
}

export function method(state) {
  if (!isShown(state) || !state.overall.notes.length) return [];
  return [heading("How this was worked out", ""), el("div", "card stack muted", state.overall.notes.map((note) => el("p", "", note)))];
}

export function overTime(state) {
  const history = isShown(state) && state.overall.history;
  if (!history?.time_axis) return [];
  const names = state.overall.rows.map((row) => row.treatment);
  const card = (title, note, shown, drawing) => el("article", "card chart",
    el("div", "", el("h3", "", title), el("p", "muted", note)),
    el("ul", "legend", shown.map((name) => el("li", "", named(name, names.indexOf(name))))),
    drawing);
  const { measure, direction, interval_name } = state.overall;
  const shares = "Share of new subjects";
  return [
    heading("Over time", ["by batch", history.note].filter(Boolean).join("; ")),
    el("div", "pair",
      card(measure, `The band is the any-time ${interval_name}; ${direction}`, history.differences.map((each) => each.treatment),
        history.difference_axis
          ? chart(measure, history.time_axis, history.difference_axis, (path) => differences(path, history, names))
          : el("p", "muted", "No difference has an interval yet.")),
      card(shares, "Who was given what", names,
        chart(shares, history.time_axis, history.share_axis, (path) => allocation(path, history, names)))),
  ];
}

function differences(path, history, names) {
  const lines = history.differences.map(({ treatment, bars }) => {
    // The line breaks wherever the data gave no interval.
    const runs = [[]];
    bars.forEach((each, n) => (each ? runs.at(-1).push({ ...each, at: history.batches[n] }) : runs.push([])));
    return [names.indexOf(treatment), runs.filter((run) => run.length).map((run) => (run[1] ? run : [run[0], run[0]]))];
  });
  const along = (run, figure) => run.map((each) => [each.at, each[figure]]);
  return [
    ...lines.map(([index, runs]) => path("band", index, ...runs.map((run) => [...along(run, "low"), ...along(run, "high").reverse()]))),
    ...lines.map(([index, runs]) => path("curve", index, ...runs.map((run) => along(run, "point")))),
  ];
}

function allocation(path, history, names) {
  return names.map((_, index) => path("share", index, ...history.allocation.map(({ after, to, shares }) => {
    const below = shares.slice(0, index).reduce((sum, each) => sum + each, 0);
    const above = below + shares[index];
    return [[after, below], [to, below], [to, above], [after, above]];
  })));
}
