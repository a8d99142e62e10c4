// The server's routes. Paths are relative, so the console also works under a reverse proxy's prefix.

/**
 * @typedef {{queries: string[], namespaces: Record<string, string>, at_version?: number}} QuerySet
 * @typedef {{type: string, nodes?: string[], value?: string | number | boolean}} Result
 * @typedef {{version: number, results: Result[]}} Reply
 * @typedef {Map<string, Reply>} Replies By the names of their documents.
 * @typedef {{at: number, remove: number, insert: string[]}} Splice
 * @typedef {{version: number, changes: {query: number, splices?: Splice[], value?: Result["value"]}[]}} Delta
 * @typedef {{query: string, rewritten?: string, rules: {rule: string}[], outcome: string, reason?: string,
 *   rebuild: string[]}} ExplainedQuery
 * @typedef {{view: string, outcome: string, reason: string}} Upkeep
 * @typedef {{views: {xpath: string, extractions: string[]}[], queries: ExplainedQuery[], upkeep: Upkeep[]}} Explanation
 * @typedef {{origin: string | null, answer_bytes: number, origin_bytes_uncompressed: number, cache_bytes: number,
 *   cache_size: number, views: number, subscribers: number}} Status
 */

const RECONNECT_MILLISECONDS = 1000;

export class Problem extends Error {
  /** @param {{status: number, detail: string, query?: number, offset?: number}} details */
  constructor({ status, detail, query, offset }) {
    super(detail);
    this.status = status;
    this.query = query;
    this.offset = offset;
  }
}

let token = "";

/** The token stays in memory alone. @param {string} text */
export function setToken(text) {
  token = text.trim();
}

/** @param {string} path @param {RequestInit} options */
async function send(path, options = {}) {
  const headers = new Headers(options.headers);
  // Behind a reverse proxy, this tells the server that the page is its own.
  headers.set("minview-console", "1");
  if (token) headers.set("authorization", `Bearer ${token}`);
  const response = await fetch(path, { ...options, headers }).catch(() => {
    throw new Problem({ status: 503, detail: "the server cannot be reached" });
  });
  if (response.ok) return response;
  throw new Problem(await response.json().catch(() => ({ status: response.status, detail: response.statusText })));
}

/** @param {string} name */
export const isPattern = (name) => name.includes("*");

/** @param {string} name */
const route = (name) => `v1/docs/${encodeURIComponent(name)}`;

/** @param {string} name @param {string} action @param {object} body @param {RequestInit} options */
function post(name, action, body, options = {}) {
  const path = isPattern(name) ? `v1/${action}` : `${route(name)}/${action}`;
  const fields = isPattern(name) ? { docs: name, ...body } : body;
  return send(path, { method: "POST", body: JSON.stringify(fields), ...options });
}

/** @returns {Promise<Status>} */
export const status = async () => (await send("v1/status")).json();

/** @returns {Promise<{name: string, size: number | null}[]>} */
export const documents = async () => (await (await send("v1/docs")).json()).documents;

/** @returns {Promise<{name: string, source: string, problem?: string, bad_since?: string}[]>} */
export const sources = async () => (await (await send("v1/sources")).json()).sources;

/** @param {string} name @returns {Promise<{version: number, time: string}[]>} */
export const versions = async (name) => (await (await send(`${route(name)}/versions`)).json()).versions;

/** @param {string} name @param {File} file */
export const put = (name, file) => send(route(name), { method: "PUT", body: file });

/** @param {string} name @param {object} request @returns {Promise<Explanation>} */
export const explain = async (name, request) => (await post(name, "explain", request)).json();

/** @param {string} name @param {object} request @returns {Promise<{version: number, matched: number[]}>} */
export const update = async (name, request) => (await post(name, "update", request)).json();

/** @param {string} name @param {QuerySet} set */
export async function query(name, set) {
  const response = await post(name, "query", set);
  const body = await response.blob();
  const reply = JSON.parse(await body.text());
  /** @type {(Reply & {name: string})[]} */
  const documents = reply.documents ?? [{ ...reply, name }];
  return {
    replies: /** @type {Replies} */ (new Map(documents.map((one) => [one.name, one]))),
    asked: body.size,
    sent: Number(response.headers.get("minview-origin-bytes-uncompressed")),
    compressed: Number(response.headers.get("minview-origin-bytes")),
    cacheStatus: response.headers.get("cache-status"),
  };
}

/**
 * Calls `show` with the answers after each change, and with nothing while it reconnects. It ends on `signal`.
 * `EventSource` would put the token in the URL, and hide the cause of a refusal.
 * @param {string} name @param {QuerySet} set @param {AbortSignal} signal @param {(replies?: Replies) => void} show
 */
export async function watch(name, set, signal, show) {
  /** @type {Replies} */
  const replies = new Map();
  let lastId = "";
  while (!signal.aborted) {
    try {
      const response = await post(name, "watch", set, { signal, headers: lastId ? { "last-event-id": lastId } : {} });
      if (lastId || isPattern(name)) show(replies);
      for await (const { id, event, data } of events(response)) {
        if (event) {
          take(replies, event, { name, ...JSON.parse(data) });
          show(replies);
        }
        lastId = id ?? lastId;
      }
    } catch (error) {
      if (!signal.aborted && error instanceof Problem && (error.status < 500 || !lastId)) throw error;
    }
    if (!signal.aborted) show();
    await new Promise((resolve) => setTimeout(resolve, RECONNECT_MILLISECONDS));
  }
}

/** @param {Response} response @returns {AsyncGenerator<Record<string, string>>} */
async function* events(response) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  /** @type {Record<string, string>} */
  let fields = {};
  let line = "";
  for (let part = await reader?.read(); part?.value; part = await reader?.read()) {
    const pieces = part.value.split("\n");
    for (const [index, piece] of pieces.entries()) {
      line += piece;
      if (index === pieces.length - 1) break;
      const colon = line.indexOf(":");
      if (line) {
        fields[line.slice(0, colon)] = line.slice(colon + 2);
      } else {
        yield fields;
        fields = {};
      }
      line = "";
    }
  }
}

/** @param {Replies} replies @param {string} event @param {Reply & Delta & {name: string}} data */
function take(replies, event, data) {
  const held = replies.get(data.name);
  if (event === "snapshot") replies.set(data.name, data);
  if (event === "delta" && held) fold(held, data);
  if (event === "deleted") replies.delete(data.name);
  if (event === "reset") replies.clear();
}

/** @param {Reply} reply @param {Delta} delta */
function fold(reply, { version, changes }) {
  reply.version = version;
  for (const { query, splices, value } of changes) {
    const result = reply.results[query];
    result.value = value;
    for (const { at, remove, insert } of splices ?? []) {
      // `splice` would take each node as an argument, and a long list overflows the stack.
      result.nodes = result.nodes?.slice(0, at).concat(insert, result.nodes.slice(at + remove));
    }
  }
}
