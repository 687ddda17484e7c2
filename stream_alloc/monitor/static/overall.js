// The overall comparison, and how it and the allocation have moved.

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

export function overall(state) {
  if (!isShown(state)) return [];
  const { as_of, final, headline, summary, measure, direction, interval_name, rows, axis, notes } = state.overall;
  if (!as_of) return [el("div", "card answer", el("h2", "", headline), el("p", "", summary))];
  const head = el("div", "contrast head muted",
    el("span", "who", "Over all bins"), el("span", "plot", `${measure}; ${direction}`),
    el("span", "figure", `Estimate and ${final ? "final " : ""}${interval_name}`),
    final && el("span", "any-time", "Any-time interval"), el("span", "chance", "Chance of being best"));
  const foot = el("div", "contrast foot", el("div", "plot", ruler(axis)));
  return [el("div", final ? "card answer final" : "card answer",
    el("h2", "", headline),
    summary !== "" && el("p", "", summary),
    el("p", "as-of muted", asOf(as_of)),
    el("div", "", head, rows.map((row, index) => contrast(row, index, state)), foot),
    el("ul", "muted", notes.map((note) => el("li", "", note))))];
}

function contrast(row, index, state) {
  const { shown } = row;
  const meter = { className: "meter", style: { "--share": `${100 * row.chance_of_best}%` } };
  return el("div", { className: "contrast", style: colour(index) },
    el("div", "who line",
      named(row.treatment, index),
      el("span", `tag ${VERDICTS[row.verdict] ?? ""}`, shown.verdict),
      row.withdrawn && el("span", "tag", "withdrawn"),
      state.treatments[index]?.returned_bins > 0 && el("span", "tag busy", "returned")),
    el("div", "plot", shown.bar ? bar(shown.bar, state.overall.axis) : el("span", "muted", row.note)),
    el("div", "figure", shown.bar && [el("b", "", shown.difference), el("span", "muted", ` ${shown.interval}`)]),
    state.overall.final && el("div", "any-time muted", shown.bar && shown.any_time_interval),
    el("div", "chance", row.chance_of_best != null && el("span", meter), el("b", "", shown.chance_of_best)));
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
