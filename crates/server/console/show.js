// Replies of the server, as parts of the page.

import { button, counted, element, hint, paged, size, tag } from "./dom.js";

/** @import { Explanation, ExplainedQuery, Replies, Result, Status, Upkeep } from "./api.js" */

const PREVIEW = 300;

/** @param {string} text */
function preview(text) {
  const shown = element("pre", "", text.length > PREVIEW ? `${text.slice(0, PREVIEW)}…` : text);
  const more = button(`Show all ${counted(text.length, "character")}`, () => {
    Object.assign(shown, { textContent: text, tabIndex: -1 }).focus();
    more.remove();
  });
  return text.length > PREVIEW ? [shown, more] : [shown];
}

/** @param {string} query @param {Result} result @param {{page: number}} place @param {ExplainedQuery} [plan] */
export function answer(query, { type, nodes, value }, place, plan) {
  const summary = element("small", "", ` ${nodes ? counted(nodes.length, "node") : type}`);
  const rules = plan?.rules.map(({ rule }) => rule).join(", ");
  return element(
    "article",
    "",
    element("h3", "", plan ? tag(plan.outcome) : "", element("code", "", query), summary),
    plan?.rewritten ? hint(`The DTD makes it ${plan.rewritten} (${rules})`) : "",
    plan?.rebuild.length ? hint(plan.rebuild.join("; ")) : "",
    ...(nodes ? [paged(nodes, preview, place)] : preview(String(value))),
  );
}

/**
 * The answers of many documents to one query.
 * @param {string} query @param {number} index @param {Replies} replies @param {{page: number}} place
 */
export function answerOfMany(query, index, replies, place) {
  const rows = [...replies.keys()].sort().flatMap((name) => {
    const { nodes, value } = replies.get(name)?.results[index] ?? {};
    return (nodes ?? [String(value)]).map((text) => ({ name, text }));
  });
  return element(
    "article",
    "",
    element("h3", "", element("code", "", query), element("small", "", ` ${counted(rows.length, "answer")}`)),
    paged(rows, ({ name, text }) => [element("small", "", name), ...preview(text)], place),
  );
}

/** @param {[label: string, className: string, bytes: number][]} rows @param {number} full */
function bars(rows, full) {
  const cells = rows.flatMap(([label, className, bytes]) => {
    const bar = element("div", `bar ${className}`);
    bar.style.width = `${Math.min(100, (100 * bytes) / Math.max(full, 1))}%`;
    return [element("span", "", label), bar, element("span", "", size(bytes))];
  });
  return element("div", "bars", ...cells);
}

/** Both bars are uncompressed. @param {number} asked @param {number} sent @param {number} compressed */
export function bytes(asked, sent, compressed) {
  const share = `${((100 * sent) / asked).toFixed(1)}% of the answers' size crossed the origin link, both uncompressed.`;
  const packed = compressed < sent ? ` Compression made that ${size(compressed)}.` : "";
  return [
    bars(
      [
        ["Asked", "asked", asked],
        ["Sent", "sent", sent],
      ],
      Math.max(asked, sent),
    ),
    hint(sent ? share + packed : "Nothing crossed the origin link."),
  ];
}

/** @param {Explanation} explanation */
export function views({ views }) {
  /** @param {Explanation["views"][0]} view */
  const line = (view) => [element("code", "", view.xpath), element("small", "", ` ${view.extractions.join(", ")}`)];
  // The plan numbers its views from 0.
  const list = paged(views, line, { page: 0 }, 0);
  return views.length ? [element("h3", "", "Views sent to the origin"), list] : [];
}

/** @param {{version: number, matched: number[]}} reply @param {Upkeep[]} verdicts */
export function upkeep({ version, matched }, verdicts) {
  const list = paged(verdicts, ({ view, outcome, reason }) => [
    Object.assign(tag(outcome === "irrelevant" ? "ignored" : outcome), { title: reason }),
    element("code", "", view),
    outcome === "irrelevant" ? "" : hint(reason),
  ]);
  return [element("p", "", `Version ${version}: the target selected ${counted(matched[0], "node")}.`), list];
}

/** @param {Status} status */
export function totals(status) {
  const { answer_bytes: asked, origin_bytes_uncompressed: sent, cache_bytes: held } = status;
  if (!status.origin) return [hint(`This is an origin, which caches no views. It has answered with ${size(asked)}.`)];
  const saved = asked > sent ? `${((100 * (asked - sent)) / asked).toFixed(1)}% saved, before compression. ` : "";
  const cache = `${counted(status.views, "view")} in a cache of ${size(status.cache_size)}`;
  return [
    bars(
      [
        ["Asked", "asked", asked],
        ["Sent", "sent", sent],
        ["Cached", "held", held],
      ],
      Math.max(asked, sent, held),
    ),
    hint(`${saved}${cache}, ${counted(status.subscribers, "subscriber")}.`),
  ];
}

/** The same three figures over time. @param {Status[]} samples */
export function history(samples) {
  /** @param {string} name @param {Record<string, string>} attributes */
  const drawn = (name, attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", name);
    for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
    return made;
  };
  const series = {
    asked: samples.map((sample) => sample.answer_bytes),
    held: samples.map((sample) => sample.cache_bytes),
    sent: samples.map((sample) => sample.origin_bytes_uncompressed),
  };
  const top = Math.max(1, ...Object.values(series).flat());
  const chart = drawn("svg", {
    viewBox: `0 0 ${Math.max(1, samples.length - 1)} 1`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": "Bytes asked, sent and cached over time",
  });
  for (const [className, values] of Object.entries(series)) {
    const points = values.map((value, index) => `${index},${1 - value / top}`).join(" ");
    chart.append(drawn("polyline", { class: className, points }));
  }
  return [chart, hint(`The last ${counted(samples.length, "second")}, up to ${size(top)}.`)];
}

/** With `text` and an offset in it, it marks the place. @param {Error & {offset?: number}} error @param {string} [text] */
export function problem({ message, offset }, text) {
  const box = element("div", "problem", element("p", "", message));
  if (text !== undefined && offset !== undefined) {
    const characters = [...text];
    const [before, after] = [characters.slice(0, offset).join(""), characters.slice(offset + 1).join("")];
    box.append(element("pre", "", before, element("mark", "", characters[offset] ?? " "), after));
  }
  return box;
}
