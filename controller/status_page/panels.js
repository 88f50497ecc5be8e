// The panels of bars and tables.

import { fill, html } from "./dom.js";
import { UNKNOWN, count, percent, rate, size, sum } from "./format.js";

const SOURCES = { local: "own store", peer: "a peer", parent: "a parent", origin: "the origin" };
const TITLES_SHOWN = 10;
const NEARLY_FULL = 0.9;

export const note = (text) => html("p", { class: "note" }, text);
const width = (share) => ({ width: `${Math.min(share, 1) * 100}%` });

/** A bar of parts, each [class, label, amount], over its legend. */
export function breakdown(parts, describe) {
  const total = sum(parts.map(([, , amount]) => amount));
  const bar = parts.map(([kind, , amount]) => html("i", { class: kind, style: width(amount / total) }));
  const legend = parts.map(([kind, label, amount]) =>
    html(
      "li",
      { class: kind },
      html("span", {}, label),
      html("b", {}, percent(amount / total)),
      html("small", {}, describe(amount)),
    ),
  );
  return [html("div", { class: "bar" }, bar), html("ul", { class: "legend" }, legend)];
}

export function showSources(view) {
  const parts = (amount) => Object.entries(SOURCES).map(([key, label]) => [key, label, amount(key)]);
  const now = parts((key) => sum(view.edges.map((edge) => edge.rates?.served[key] ?? 0)));
  if (now.some(([, , amount]) => amount)) {
    fill("sources", breakdown(now, rate));
  } else if (sum(Object.values(view.served))) {
    const idle = note("No traffic now. These are the totals since the edges started.");
    fill("sources", breakdown(parts((key) => view.served[key]), size), idle);
  } else {
    fill("sources", note(view.leader ? "Nothing has been served yet." : "Not known."));
  }
}

export function showCopies(view) {
  const shards = view.mapping_servers.filter((shard) => shard.copies);
  const listed = shards.flatMap((shard) => Object.entries(shard.copies));
  const chunks = (test) => sum(listed.map(([copies, found]) => (test(Number(copies)) ? found : 0)));
  const planned = view.plan && (view.plan.replicated || view.plan.shared);
  const notes = [];
  if (!shards.length) notes.push("Copies are counted by mapping servers, and none has answered.");
  else if (!listed.length) notes.push("No edge that lends has stored a chunk yet.");
  else if (shards.length < view.mapping_servers.length) {
    notes.push(`Only ${shards.length} of ${view.mapping_servers.length} mapping servers answered.`);
  }
  if (planned) {
    notes.push(`The plan replicates ${count(view.plan.replicated)} and shares ${count(view.plan.shared)}.`);
  }
  const parts = [
    ["replicated", "replicated: 2+ copies", chunks((copies) => copies > 1)],
    ["shared", "shared: one copy", chunks((copies) => copies === 1)],
  ];
  const bar = listed.length ? breakdown(parts, (n) => `${count(n)} chunk${n === 1 ? "" : "s"}`) : [];
  fill("copies", bar, notes.map(note));
}

function gauge(used, limit, format, kind, instead) {
  if (!limit) return html("td", { class: "note" }, instead);
  const full = kind === "peer" && used > NEARLY_FULL * limit;
  const meter = {
    class: "bar",
    role: "meter",
    "aria-valuenow": Math.round(Math.min(used / limit, 1) * 100),
  };
  return html(
    "td",
    {},
    html("div", meter, html("i", { class: full ? "full" : kind, style: width(used / limit) })),
    html("small", {}, html("b", {}, percent(used / limit)), " of ", html("span", {}, format(limit))),
  );
}

function edgeRow(edge, led) {
  const name = html("th", { scope: "row" }, edge.name);
  if (!edge.rates) {
    const state = edge.up ? "waiting for its reports" : led ? "down" : "not known";
    return html("tr", {}, name, html("td", { colspan: 4, class: "note" }, state));
  }
  return html(
    "tr",
    {},
    name,
    gauge(edge.rates.lent, edge.iccb_up, rate, "peer", "off"),
    gauge(edge.rates.borrowed, edge.iccb_down, rate, "peer", "off"),
    gauge(edge.stored_bytes, edge.capacity, size, "local", "router"),
    html("td", { class: "number" }, edge.iccb_up || edge.iccb_down ? edge.rates.refusals.toFixed(1) : UNKNOWN),
  );
}

export function table(headings, rows) {
  const head = html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text)));
  return html("table", {}, html("thead", {}, head), html("tbody", {}, rows));
}

export function showEdges(view) {
  const rows = view.edges.map((edge) => edgeRow(edge, view.leader));
  fill("edges", table(["Edge", "ICCB lent", "ICCB borrowed", "Store", "Refusals/s"], rows));
}

export function showTitles(view) {
  const rows = view.titles.slice(0, TITLES_SHOWN).map((title) =>
    html(
      "tr",
      {},
      html("td", { title: title.path }, html("bdi", {}, title.path)),
      html("td", { class: "number" }, size(title.length)),
      html("td", { class: "number" }, title.requests_per_second.toFixed(2)),
    ),
  );
  const none = note(view.leader ? "Nothing has been requested yet." : "Not known.");
  fill("titles", rows.length ? table(["Path", "Size", "Requests/s"], rows) : none);
}
