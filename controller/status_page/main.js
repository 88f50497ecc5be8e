// Polls /status, and says when what is shown has stopped being current.

import { duration } from "./format.js";
import { showLinks, showReasons } from "./links.js";
import { showOverview } from "./overview.js";
import { showCopies, showEdges, showSources, showTitles } from "./panels.js";
import { showTopology } from "./topology.js";

const POLL_MS = 2000;
const PATIENCE_MS = 8000;
const FORMAT_VERSION = 1;
const PARTS = [showOverview, showTopology, showSources, showCopies, showEdges, showTitles, showLinks, showReasons];
// fetch refuses a URL that holds a password, as the page's own may.
const STATUS = new URL("status", location.origin + location.pathname);

let view = null;
let answeredAt = Date.now();
let failure = "";

async function ask() {
  let reply, answer;
  try {
    reply = await fetch(STATUS, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    answer = reply.ok && (await reply.json());
  } catch {
    throw new Error("The controller does not answer.");
  }
  if (reply.status === 401) throw new Error("The controller refuses the secret; reload the page.");
  if (!reply.ok) throw new Error(`The controller answers with status ${reply.status}.`);
  if (answer.version !== FORMAT_VERSION) throw new Error("This page is outdated; reload it.");
  return answer;
}

function draw() {
  document.querySelector("main").hidden = false;
  for (const show of PARTS) show(view);
}

function showAge() {
  const age = Date.now() - answeredAt;
  const stale = Boolean(failure) || age > PATIENCE_MS;
  const notice = document.getElementById("stale");
  const since = view ? `These figures are stale: ${duration(age / 1000)} old.` : "";
  notice.textContent = stale ? `${since} ${failure || "Waiting for the controller."}` : "";
  notice.hidden = !stale;
  document.body.classList.toggle("stale", stale);
}

async function poll() {
  if (!document.hidden) {
    try {
      view = await ask();
      draw();
      [answeredAt, failure] = [Date.now(), ""];
    } catch (error) {
      failure = error.message;
    }
    showAge();
  }
  setTimeout(poll, POLL_MS);
}

addEventListener("resize", () => view && showTopology(view));
setInterval(showAge, 1000);
poll();
