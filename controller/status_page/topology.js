// The tree of edges, from the origin on the left, with borrowing as arcs on the right.

import { fill, svg } from "./dom.js";
import { rate, sum } from "./format.js";

const BOX = { widest: 104, narrowest: 66, height: 46 };
const LEAST_GAP = 22;
const LABELLED_GAP = 76;
const TARGET_HEIGHT = 270;
const LEAST_ROW = 54;
const MOST_ARCS = 60;
const THICKEST = 12;
const LETTER_WIDTH = 8;

const served = (edge, ...sources) => sum(sources.map((source) => edge?.rates?.served[source] ?? 0));

/** Every node with its depth, its row, and the viewers' bytes that reach it from above. */
function arrange(edges) {
  const names = new Set(edges.map((edge) => edge.name));
  const nodes = [];
  let rows = 0;
  function place(edge, depth) {
    const below = edges.filter((other) => (edge ? other.parent === edge.name : !names.has(other.parent)));
    const children = below.map((child) => place(child, depth + 1));
    const row = children.length ? (children[0].row + children.at(-1).row) / 2 : rows++;
    const fromOrigin = served(edge, "origin") + sum(children.map((child) => child.fromOrigin));
    // Edges do not say which ancestor served a byte, so it is put down to the nearest.
    const flow = fromOrigin + (depth > 1 ? served(edge, "parent") : 0);
    const passedOn = edge?.capacity === 0 && depth > 1 ? sum(children.map((c) => c.flow - c.fromOrigin)) : 0;
    const node = { edge, depth, row, children, fromOrigin, flow: flow + passedOn };
    nodes.push(node);
    return node;
  }
  place(null, 0);
  return { nodes, rows };
}

function loans(nodes) {
  const named = new Map(nodes.map((node) => [node.edge?.name, node]));
  return nodes
    .flatMap((to) =>
      Object.entries(to.edge?.rates?.borrowed_from ?? {}).map(([name, flow]) => ({
        from: named.get(name),
        to,
        flow,
      })),
    )
    .filter(({ from, flow }) => from && flow > 0)
    .sort((a, b) => b.flow - a.flow)
    .slice(0, MOST_ARCS);
}

export function showTopology(view) {
  const { nodes, rows } = arrange(view.edges);
  const depth = Math.max(...nodes.map((node) => node.depth));
  const room = document.getElementById("topology").clientWidth;
  const arcRoom = Math.max(room * 0.16, 40);
  const fitting = (room - arcRoom - depth * LEAST_GAP) / (depth + 1);
  const box = Math.max(BOX.narrowest, Math.min(fitting, BOX.widest));
  const step = Math.max((room - arcRoom - box) / depth, box + LEAST_GAP);
  const row = Math.max(TARGET_HEIGHT / rows, LEAST_ROW);
  for (const node of nodes) Object.assign(node, { x: node.depth * step + 1, y: (node.row + 0.5) * row });

  const borrowed = loans(nodes);
  const most = Math.max(1, ...nodes.map((node) => node.flow), ...borrowed.map((loan) => loan.flow));
  const scale = { box, arcRoom, right: depth * step + box, height: rows * row, most };
  const frame = {
    width: Math.floor(scale.right + arcRoom),
    height: scale.height,
    role: "img",
    "aria-label": "The edges, and the traffic between them",
  };
  const links = nodes.flatMap((node) => node.children.map((child) => link(node, child, scale)));
  const arcs = borrowed.map((loan) => arc(loan, scale));
  fill("topology", svg("svg", frame, links, arcs, nodes.map((node) => drawNode(node, box, view.leader))));
}

const thickness = (flow, { most }) => 1 + ((THICKEST - 1) * flow) / most;
const nameOf = (node) => node.edge?.name ?? "origin";
const tip = (from, to, flow) => svg("title", {}, `${nameOf(from)} to ${nameOf(to)}: ${rate(flow)}`);

function link(from, to, scale) {
  const start = from.x + scale.box;
  const bend = start + (to.x - start) * 0.25;
  const kind = to.flow ? (from.edge ? "parent" : "origin") : "idle";
  const stroke = thickness(to.flow, scale);
  const d = `M${start} ${from.y} C${bend} ${from.y} ${start} ${to.y} ${bend + 12} ${to.y} H${to.x}`;
  const labelled = to.flow > 0 && to.x - start >= LABELLED_GAP;
  return svg(
    "g",
    { class: `link ${kind}` },
    tip(from, to, to.flow),
    svg("path", { d, "stroke-width": stroke }),
    labelled && svg("text", { x: to.x - 5, y: to.y - stroke / 2 - 5 }, rate(to.flow)),
  );
}

function arc({ from, to, flow }, scale) {
  // Loans leave a box below its middle and arrive above it, so the two directions stay apart.
  const [x1, y1, x2, y2] = [from.x + scale.box, from.y + 9, to.x + scale.box + 8, to.y - 9];
  const reach = scale.right + scale.arcRoom * (0.3 + (0.9 * Math.abs(y1 - y2)) / scale.height);
  return svg(
    "g",
    { class: "link peer" },
    tip(from, to, flow),
    svg("path", { d: `M${x1} ${y1} C${reach} ${y1} ${reach} ${y2} ${x2} ${y2}`, "stroke-width": thickness(flow, scale) }),
    svg("polygon", { points: `${x2 - 8},${y2} ${x2 + 1},${y2 - 5} ${x2 + 1},${y2 + 5}` }),
  );
}

function caption({ edge, children, fromOrigin }, led) {
  if (!led) return "not known";
  if (!edge) return rate(fromOrigin);
  if (!edge.up) return "down";
  const toViewers = served(edge, "local", "peer", "parent", "origin");
  if (toViewers || !children.length) return rate(toViewers);
  return edge.capacity ? "cache" : "router";
}

function drawNode(node, box, led) {
  const name = nameOf(node);
  const letters = Math.floor(box / LETTER_WIDTH);
  // The ends of long names, such as edge-site-12, are what tells them apart.
  const short = name.length > letters ? `…${name.slice(1 - letters)}` : name;
  const down = led && node.edge && !node.edge.up;
  return svg(
    "g",
    { class: down ? "node down" : "node", transform: `translate(${node.x} ${node.y})` },
    svg("title", {}, name),
    svg("rect", { y: -BOX.height / 2, width: box, height: BOX.height, rx: 7 }),
    svg("text", { x: box / 2, y: -3, class: "name" }, short),
    svg("text", { x: box / 2, y: 14 }, caption(node, led)),
  );
}
