// The map of all bins, and a card for each bin on this page.

import { bar, ruler } from "./charts.js";
import { colour, count, el, named, plural, table } from "./parts.js";

export function overview(state) {
  if (state.blind || !state.found) return [];
  const names = state.treatments.map((each) => each.name);
  const legend = state.treatments.map((each, index) =>
    el("li", "", named(each.name, index), el("span", "muted",
      `remains in ${plural(each.active_bins, "bin")} · ${count(each.assigned)} assigned`,
      each.returned_bins > 0 && ` · returned in ${plural(each.returned_bins, "bin")}`)));
  if (state.covariates.length) {
    return [
      el("ul", "legend", legend),
      el("div", "covariates", state.covariates.map((each) => covariate(each, names))),
      el("p", "muted", "There are too many bins to draw, so this shows who got which treatment, by covariate. Choose a row to see its bins."),
    ];
  }
  const tiles = state.tiles.map(([bin, recommended, remaining]) =>
    el("a", {
      className: remaining === 1 ? "tile" : "tile undecided",
      href: `#${encodeURIComponent(bin)}`,
      tabIndex: -1,
      title: `${bin}\n${recommended} ${remaining === 1 ? "alone remains" : `leads; ${remaining} remain`}`,
      style: colour(names.indexOf(recommended)),
    }));
  const decided = state.tiles.filter(([, , remaining]) => remaining === 1).length;
  const which = tiles.length < state.found ? `the largest ${count(tiles.length)} bins` : plural(tiles.length, "bin");
  return [
    el("ul", "legend", legend),
    el("div", "tiles", tiles),
    el("p", "muted", `One treatment is left in ${count(decided)} of ${which}. A faint square is still undecided, and has the colour of the treatment in the lead.`),
  ];
}

function covariate({ name, parts, more }, names) {
  const rows = parts.map(([part, given]) => {
    const title = [part, ...given.map((subjects, index) => `${names[index]}: ${count(subjects)}`)].join("\n");
    const shares = given.map((subjects, index) => el("i", { style: { ...colour(index), "flex-grow": subjects } }));
    return el("a", { className: "part", href: `#${encodeURIComponent(part)}`, title }, el("span", "", part), el("span", "split", shares));
  });
  return el("div", "", el("h3", "", name), rows, more > 0 && el("p", "muted", `and ${count(more)} smaller`));
}

export function bins(state) {
  const none = state.occupied_bins ? "No bin matches." : "A bin appears once it has a subject and a batch has closed.";
  if (!state.blind && state.found) return [el("div", "cards", state.bins.map((bin) => card(bin, state)))];
  const counts = Object.keys(state.totals);
  const rows = state.bins.map(({ bin, batch, totals }) => [bin, count(batch), ...counts.map((each) => count(totals[each]))]);
  const headings = counts.map((each) =>
    each === "missing" && state.stand_in != null ? `#Taken as ${state.stand_in}` : `#${each[0].toUpperCase()}${each.slice(1)}`);
  return [table(["Bin", "#After batch", ...headings], rows, none)];
}

function card(bin, state) {
  const rows = bin.treatments.map((cell, index) => {
    const { name } = state.treatments[index];
    return el("div", { className: cell.active ? "treatment" : "treatment out", style: colour(index) },
      el("div", "line",
        named(name, index),
        tags(cell, name === bin.recommended),
        el("span", "estimate", cell.welfare == null
          ? el("span", "muted", "no estimate yet")
          : [el("b", "", cell.shown.estimate), el("span", "muted", ` ${cell.shown.interval}`)])),
      bar(cell.shown.bar, bin.axis),
      cell.difference != null && el("p", "difference", `${cell.shown.difference} against ${state.control}`),
      el("p", "muted",
        state.stand_in == null
          ? `${count(cell.counted)} counted · ${count(cell.pending)} pending · ${count(cell.missing)} missing`
          : `${count(cell.counted + cell.missing)} counted · ${count(cell.pending)} pending`,
        ["rejected", "excluded", "clipped"].map((each) => cell[each] > 0 && ` · ${count(cell[each])} ${each}`),
        !state.finished && (cell.active || cell.probability > 0) && ` · gets ${(100 * cell.probability).toFixed(cell.probability < 0.01 ? 2 : 0)}%`));
  });
  const title = el("div", "line", el("h3", "", bin.bin), el("span", "estimate muted", `${count(bin.totals.assigned)} assigned`));
  return el("article", "card bin", title, rows, ruler(bin.axis));
}

function tags(cell, isRecommended) {
  const state = cell.returned
    ? { className: "tag busy", title: "It was eliminated, and came back when the treatment that beat it was withdrawn." }
    : "tag";
  return [
    (!cell.active || cell.returned === true) && el("span", state, cell.shown.state_in_words),
    cell.active && isRecommended && cell.welfare != null && el("span", "tag", "leads here"),
  ];
}
