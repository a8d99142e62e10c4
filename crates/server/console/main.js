// What the console's controls do.

import * as api from "./api.js";
import { hint, refill, size } from "./dom.js";
import * as show from "./show.js";

/** Further documents are found by typing. */
const MOST_OFFERED = 200;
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

/** @type {string[]} */
let names = [];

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
  const name = documentName();
  /** @param {api.Replies} replies @param {api.Explanation} [plan] */
  const showAnswers = (replies, plan) => {
    const one = api.isPattern(name) ? undefined : replies.get(name);
    const state = one ? `version ${one.version}` : `documents: ${replies.size}`;
    part("version").textContent = `${state}${plan ? "" : ", live"}`;
    const answers = set.queries.map((query, at) =>
      one
        ? show.answer(query, one.results[at], places[at], plan?.queries[at])
        : show.answerOfMany(query, at, replies, places[at]),
    );
    refill(part("answers"), answers);
  };
  return { name, set, signal: stopWatching(), showAnswers };
}

async function run() {
  const { name, set, signal, showAnswers } = begin();
  part("answers").ariaBusy = "true";
  try {
    const past = part("past").value ? { at_version: Number(part("past").value) } : undefined;
    const plan = api.isPattern(name) || past ? { views: [], queries: [], upkeep: [] } : await api.explain(name, set);
    const { replies, asked, sent, compressed, cacheStatus } = await api.query(name, { ...set, ...past });
    if (signal.aborted) return;
    showAnswers(replies, cacheStatus ? plan : { ...plan, queries: [] });
    part("cache-status").textContent = cacheStatus;
    part("bytes").replaceChildren(
      ...(cacheStatus ? show.bytes(asked, sent, compressed) : [hint("No cache took part.")]),
    );
    part("views").replaceChildren(...(cacheStatus ? show.views(plan) : []));
  } finally {
    if (!signal.aborted) part("answers").ariaBusy = "false";
  }
}

async function toggleWatch() {
  if (part("watch").ariaPressed === "true") return void stopWatching();
  const { name, set, signal, showAnswers } = begin();
  part("past").value = "";
  part("watch").ariaPressed = "true";
  try {
    // Thousands of documents send thousands of snapshots, and only the last state is worth drawing.
    let drawing = 0;
    await api.watch(name, set, signal, (replies) => {
      cancelAnimationFrame(drawing);
      if (replies) drawing = requestAnimationFrame(() => signal.aborted || showAnswers(replies));
      else part("version").textContent = "not current, reconnecting";
    });
  } finally {
    if (!signal.aborted) stopWatching();
  }
}

async function update() {
  if (api.isPattern(documentName())) throw new Error("an update is for one document, not a pattern");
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

/** The choice is hidden where no history is kept. @param {string} chosen */
async function listVersions(chosen) {
  const name = part("document").value;
  const versions = name && !api.isPattern(name) ? await api.versions(name).catch(() => []) : [];
  if (name !== part("document").value) return;
  const options = versions.slice(-MOST_OFFERED).map(({ version, time }) => {
    return new Option(`${version}, ${time.slice(0, 19).replace("T", " ")} UTC`, String(version));
  });
  part("past").replaceChildren(new Option("latest", ""), ...options.reverse());
  if (options.some(({ value }) => value === chosen)) part("past").value = chosen;
  part("past").parentElement?.toggleAttribute("hidden", versions.length === 0);
}

function offerExamples() {
  stopWatching();
  part("past").value = "";
  listVersions("");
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

function suggest() {
  const fitting = names.filter((name) => name.includes(part("document").value)).slice(0, MOST_OFFERED);
  part("names").replaceChildren(...fitting.map((name) => new Option(name)));
}

async function listDocuments(chosen = part("document").value) {
  const documents = await api.documents();
  names = documents.map(({ name }) => name);
  const folders = new Set(names.flatMap((name) => name.match(/^[^/]+\//) ?? []));
  const patterns = [...folders].slice(0, MOST_OFFERED).map((folder) => new Option(`${folder}**`));
  const options = documents
    .filter(({ name }, index) => index < MOST_OFFERED || name === chosen)
    .map(({ name, size: bytes }) => new Option(bytes ? `${name} (${size(bytes)})` : name, name));
  // A plain origin cannot list its documents.
  part("documents").replaceChildren(...patterns, ...options, new Option("Type a name or pattern…", ""));
  if (names.includes(chosen)) part("documents").value = chosen;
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
on("past", "change", "ask-error", run);
on("upload", "change", "notice", upload);
on("access", "submit", "notice", () => listDocuments());
part("token").addEventListener("input", () => api.setToken(part("token").value));
part("documents").addEventListener("change", choose);
part("document").addEventListener("change", offerExamples);
part("document").addEventListener("input", suggest);
part("past").addEventListener("focus", () => listVersions(part("past").value));
part("op").addEventListener("change", showFields);
part("ask").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) part("run").click();
});
showFields();
attempt("notice", () => listDocuments());
sample([]);
showSources();
