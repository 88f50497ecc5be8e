// What each edge has measured of its links, and why it did not borrow.

import { fill, html } from "./dom.js";
import { UNKNOWN, rate, size, sum } from "./format.js";
import { breakdown, note, table } from "./panels.js";

/** Each reason's colour and meaning. */
export const REASONS = {
  "no-holder": ["idle", "no peer had it"],
  "no-tokens": ["peer", "ICCB was used up"],
  "too-slow": ["full", "peers were too slow"],
  declined: ["replicated", "holders declined"],
  "holder-down": ["down", "holders were down"],
  "no-lookup": ["origin", "no lookup in time"],
};

const milliseconds = (seconds) => `${(seconds * 1000).toFixed(seconds < 0.00995 ? 1 : 0)} ms`;

function span(values, format) {
  if (!values.length) return UNKNOWN;
  const [least, most] = [Math.min(...values), Math.max(...values)].map(format);
  return least === most ? least : `${least} to ${most}`;
}

function cell(edge, kind) {
  const links = edge.links.filter((link) => link.kind === kind);
  if (!links.length) return html("td", { class: "note" }, UNKNOWN);
  const each = (link) => `${link.name}: ${milliseconds(link.round_trip)}, ${link.rate ? rate(link.rate) : UNKNOWN}`;
  const rates = links.map((link) => link.rate).filter(Boolean);
  return html(
    "td",
    { title: links.map(each).join("\n") },
    html("div", {}, span(links.map((link) => link.round_trip), milliseconds)),
    rates.length && html("small", {}, span(rates, rate)),
  );
}

export function showLinks(view) {
  const edges = view.edges.filter((edge) => edge.up && edge.links?.length);
  const kinds = Object.entries({ origin: "Origin", parent: "Parent", peer: "Peers", mapping: "Mapping" }).filter(
    ([kind]) => edges.some((edge) => edge.links.some((link) => link.kind === kind)),
  );
  const row = (edge) =>
    html("tr", {}, html("th", { scope: "row" }, edge.name), kinds.map(([kind]) => cell(edge, kind)));
  const none = note(view.leader ? "No link has been measured yet." : "Not known.");
  fill("links", edges.length ? table(["Edge", ...kinds.map(([, name]) => name)], edges.map(row)) : none);
}

export function showReasons(view) {
  const borrowers = view.edges.filter((edge) => edge.iccb_down);
  const parts = (period) =>
    Object.entries(REASONS).map(([reason, [colour, meaning]]) => [
      colour,
      meaning,
      sum(borrowers.map((edge) => edge[period]?.not_borrowed?.[reason] ?? 0)),
    ]);
  const any = (list) => list.some(([, , amount]) => amount);
  if (any(parts("rates"))) {
    fill("reasons", breakdown(parts("rates"), rate));
  } else if (any(parts("totals"))) {
    fill("reasons", breakdown(parts("totals"), size), note("None now. These are the totals since the edges started."));
  } else {
    fill("reasons", note(view.leader ? "No edge that may borrow has gone upstream yet." : "Not known."));
  }
}
