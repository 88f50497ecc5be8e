// The top of the page: the control plane, what is wrong, and the headline figures.

import { fill, html } from "./dom.js";
import { UNKNOWN, duration, percent, rate, size, sum } from "./format.js";
import { REASONS } from "./links.js";

const NAMES_SHOWN = 10;

export function showOverview(view) {
  const plan = view.plan?.version && `plan ${view.plan.version}, ${duration(view.plan.age)} old`;
  fill("summary", [`${view.policy} policy`, plan].filter(Boolean).join(" · "));
  fill("nodes", nodes(view));
  fill("faults", [...faults(view)].map((text) => html("li", {}, text)));
  fill("figures", figures(view).map(figure));
}

function nodes(view) {
  const role = (node) => (node.name === view.leader ? "leads" : "standby");
  return [
    ...view.controllers.map((node) => chip(node.name, node.up, role(node))),
    ...view.mapping_servers.map((node) => chip(node.name, node.up, "mapping")),
    view.redis && chip("Redis", view.redis.up, ""),
  ];
}

function chip(name, up, role) {
  return html("li", { class: up ? "up" : "down" }, html("b", {}, name), ` ${up ? role : "down"}`);
}

function names(edges) {
  const more = edges.length > NAMES_SHOWN ? ` and ${edges.length - NAMES_SHOWN} more` : "";
  return edges.slice(0, NAMES_SHOWN).map((edge) => edge.name).join(", ") + more;
}

function* faults(view) {
  if (!view.leader) yield "No controller leads, so there are no figures. Edges serve on without one.";
  if (view.redis && !view.redis.up) yield "Redis is down, so purges are refused.";
  const silent = view.edges.filter((edge) => !edge.up);
  if (view.leader && silent.length) yield `Down, or cut off from the leader: ${names(silent)}.`;
  for (const [reason, [, meaning]] of Object.entries(REASONS)) {
    const stopped = view.edges.filter((edge) => edge.cooperation_stopped === reason);
    if (stopped.length) yield `Cooperation has stopped at ${names(stopped)}: ${meaning}.`;
  }
  for (const { prefix, bound, edge, reason } of view.unmet_bounds) {
    yield `QoS is not met for ${prefix} within ${bound} of ${edge}: ${reason}.`;
  }
}

function figures(view) {
  const live = view.edges.filter((edge) => edge.rates);
  const up = view.edges.filter((edge) => edge.up);
  const total = (edges, measure) => sum(edges.map(measure));
  const now = (measure) => (live.length ? rate(total(live, measure)) : UNKNOWN);
  const { measured, overall, predicted } = view.hit_ratio;
  const allowed = Math.min(total(up, (e) => e.iccb_up), total(up, (e) => e.iccb_down));
  return [
    [
      "Kept off the origin",
      percent(measured),
      predicted === null ? `${percent(overall)} since start` : `${percent(predicted)} predicted`,
    ],
    [
      "To viewers",
      now((edge) => sum(Object.values(edge.rates.served))),
      `${size(sum(Object.values(view.served)))} since start`,
    ],
    ["Between edges", now((edge) => edge.rates.borrowed), `of ${rate(allowed)} ICCB`],
    [
      "Stored",
      up.length ? size(total(up, (edge) => edge.stored_bytes)) : UNKNOWN,
      `of ${size(total(up, (edge) => edge.capacity))}`,
    ],
  ].map(([name, value, note]) => [name, value, view.leader ? note : ""]);
}

function figure([name, value, note]) {
  return html("div", {}, html("dt", {}, name), html("dd", {}, value, html("small", {}, note)));
}
