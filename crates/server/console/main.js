// What the console's controls do.

import * as api from "./api.js";
import { hint, refill, size } from "./dom.js";
import * as show from "./show.js";

const HISTORY_SECONDS = 300;
const SOURCES_MILLISECONDS = 5000;
/** @type {Record<string, string[]>} */
const FIELDS = {
  set: ["value"],
  "set-attribute": ["name", "value"],
  insert: ["position", "xml"],
  replace: ["xml"],
  rename: ["name"],
  delete: [],
};
/** What to try on the document that `minview demo` generates, and on any other. */
const EXAMPLES = {
  auction: {
    queries: "//item[@price > 900]\n//item[@price > 930]/description\n//open_auction[1]/current",
    target: "//open_auction[1]/current",
    value: "500",
  },
  other: { queries: "/*/*\n/*/*[1]\ncount(//*)", target: "", value: "" },
};

/** @param {string} id */
const part = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** Aborted when the answers on the page give way to others. */
let shown = new AbortController();

/** The lines that are not blank, each with where it starts. @param {string} id */
const lines = (id) => [...part(id).value.matchAll(/[^\n]+/g)].filter(([line]) => line.trim());

function namespaces() {
  const binding = (/** @type {string[]} */ [line]) => {
    const [prefix, ...uri] = line.split("=");
    return [prefix.trim(), uri.join("=").trim()];
  };
  return Object.fromEntries(lines("namespaces").map(binding));
}

function documentName() {
  if (!part("document").value) throw new Error("choose or upload a document first");
  return part("document").value;
}

/** Shows an error, and puts the cursor where it points. @param {string} box @param {unknown} error */
function report(box, error) {
  const problem = /** @type {api.Problem} */ (error);
  const field = box === "update-error" ? "target" : "queries";
  const line = box === "notice" ? undefined : lines(field)[problem.query ?? 0];
  part(box).replaceChildren(show.problem(problem, line?.[0]));
  if (problem.status === 401) part(box).append(hint("Type a token at the top of the page, and press Enter."));
  if (line && problem.offset !== undefined) {
    const at = line.index + [...line[0]].slice(0, problem.offset).join("").length;
    part(field).focus();
    part(field).setSelectionRange(at, at);
  }
}

/** @param {string} box @param {() => Promise<void>} work */
async function attempt(box, work) {
  part(box).replaceChildren();
  await work().catch((error) => report(box, error));
}

function stopWatching() {
  shown.abort();
  shown = new AbortController();
  part("watch").ariaPressed = "false";
  part("answers").ariaBusy = "false";
  part("version").textContent = part("version").textContent?.split(",")[0] ?? "";
  return shown.signal;
}

/** Starts on new answers. It gives the request, and the way to show them. */
function begin() {
  const set = { queries: lines("queries").map(([line]) => line), namespaces: namespaces() };
  const places = set.queries.map(() => ({ page: 0 }));
  /** @param {api.Reply} reply @param {api.Explanation} [plan] */
  const showAnswers = ({ version, results }, plan) => {
    part("version").textContent = `version ${version}${plan ? "" : ", live"}`;
    const answers = results.map((result, at) => show.answer(set.queries[at], result, places[at], plan?.queries[at]));
    refill(part("answers"), answers);
  };
  return { name: documentName(), set, signal: stopWatching(), showAnswers };
}

async function run() {
  const { name, set, signal, showAnswers } = begin();
  part("answers").ariaBusy = "true";
  try {
    const plan = await api.explain(name, set);
    const { reply, asked, sent, cacheStatus } = await api.query(name, set);
    if (signal.aborted) return;
    showAnswers(reply, cacheStatus ? plan : { ...plan, queries: [] });
    part("cache-status").textContent = cacheStatus;
    part("bytes").replaceChildren(...(cacheStatus ? show.bytes(asked, sent) : [hint("This server is the origin.")]));
    part("views").replaceChildren(...(cacheStatus ? show.views(plan) : []));
  } finally {
    if (!signal.aborted) part("answers").ariaBusy = "false";
  }
}

async function toggleWatch() {
  if (part("watch").ariaPressed === "true") return void stopWatching();
  const { name, set, signal, showAnswers } = begin();
  part("watch").ariaPressed = "true";
  try {
    await api.watch(name, set, signal, (reply) => {
      if (reply) showAnswers(reply);
      else part("version").textContent = "not current, reconnecting";
    });
  } finally {
    if (!signal.aborted) stopWatching();
  }
}

async function update() {
  const fields = ["op", "target", ...FIELDS[part("op").value]].map((id) => [id, part(id).value]);
  const request = { ops: [Object.fromEntries(fields)], namespaces: namespaces() };
  part("upkeep").replaceChildren();
  const { upkeep } = await api.explain(documentName(), request);
  part("upkeep").replaceChildren(...show.upkeep(await api.update(documentName(), request), upkeep));
}

function showFields() {
  for (const id of Object.values(FIELDS).flat()) {
    part(id).parentElement?.toggleAttribute("hidden", !FIELDS[part("op").value].includes(id));
  }
}

function offerExamples() {
  stopWatching();
  const example = part("document").value === "auction" ? EXAMPLES.auction : EXAMPLES.other;
  for (const [id, text] of Object.entries(example)) {
    // What the user has typed stays.
    const isUntouched = part(id).value === part(id).defaultValue;
    if (isUntouched) Object.assign(part(id), { value: text, defaultValue: text });
  }
}

function choose() {
  part("document").value = part("documents").value;
  part("document").parentElement?.toggleAttribute("hidden", part("documents").value !== "");
  offerExamples();
}

async function listDocuments(chosen = part("document").value) {
  const documents = await api.documents();
  const options = documents.map(({ name, size: bytes }) => new Option(bytes ? `${name} (${size(bytes)})` : name, name));
  // A plain origin cannot list its documents.
  part("documents").replaceChildren(...options, new Option("Type a name…", ""));
  if (documents.some(({ name }) => name === chosen)) part("documents").value = chosen;
  choose();
}

async function upload() {
  const file = part("upload").files?.[0];
  if (!file) return;
  const name = file.name.replace(/(?<=.)\.[^.]*$/, "");
  try {
    const isTaken = (await api.documents()).some((other) => other.name === name);
    if (isTaken && !confirm(`Replace the document "${name}"?`)) return;
    part("notice").replaceChildren(hint(`Uploading ${size(file.size)}…`));
    await api.put(name, file);
    part("notice").replaceChildren();
    await listDocuments(name);
  } finally {
    part("upload").value = "";
  }
}

/** @param {api.Status[]} samples */
async function sample(samples) {
  try {
    const status = await api.status();
    samples.splice(0, samples.push(status) - HISTORY_SECONDS);
    part("role").textContent = status.origin ? `proxy of a ${status.origin} origin` : "origin";
    part("totals").replaceChildren(...show.totals(status));
    part("history").replaceChildren(...(status.origin ? show.history(samples) : []));
  } catch (error) {
    part("totals").replaceChildren(hint(/** @type {Error} */ (error).message));
  }
  setTimeout(sample, 1000, samples);
}

/** A proxy asks its origin for these, so they are asked for again only if there are any. */
async function showSources() {
  const sources = document.hidden ? undefined : await api.sources().catch(() => undefined);
  const bad = sources?.filter(({ problem }) => problem);
  const notes = bad?.map(({ name, source, problem, bad_since }) => {
    const detail = `The source of ${name}, ${source}, has been bad since ${bad_since}: ${problem}`;
    return show.problem(new api.Problem({ status: 502, detail }));
  });
  if (notes) part("sources").replaceChildren(...notes);
  if (sources?.length !== 0) setTimeout(showSources, SOURCES_MILLISECONDS);
}

/** @param {string} id @param {string} event @param {string} box @param {() => Promise<void>} work */
function on(id, event, box, work) {
  part(id).addEventListener(event, (happened) => {
    happened.preventDefault();
    attempt(box, work);
  });
}

on("ask", "submit", "ask-error", run);
on("watch", "click", "ask-error", toggleWatch);
on("update", "submit", "update-error", update);
on("upload", "change", "notice", upload);
on("access", "submit", "notice", () => listDocuments());
part("token").addEventListener("input", () => api.setToken(part("token").value));
part("documents").addEventListener("change", choose);
part("document").addEventListener("change", offerExamples);
part("op").addEventListener("change", showFields);
part("ask").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) part("run").click();
});
showFields();
attempt("notice", () => listDocuments());
sample([]);
showSources();
