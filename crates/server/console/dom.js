// Building blocks of the page. A string only ever becomes a text node.

/** @param {string} tag @param {string} className @param {(Node | string)[]} children */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** @param {string} label @param {() => void} action */
export function button(label, action) {
  const made = Object.assign(document.createElement("button"), { type: "button", textContent: label });
  made.addEventListener("click", action);
  return made;
}

/** @param {string} word */
export const tag = (word) => element("span", `tag ${word}`, word);

/** @param {string} text */
export const hint = (text) => element("p", "hint", text);

/** @param {number} count @param {string} noun */
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB"][power]}`;
}

const PAGE = 20;

/**
 * A numbered list that shows one page at a time. `place` keeps the page when the list is made anew.
 * @template T @param {T[]} items @param {(item: T) => (Node | string)[]} show
 */
export function paged(items, show, place = { page: 0 }, firstNumber = 1) {
  const list = Object.assign(document.createElement("ol"), { tabIndex: 0 });
  const last = Math.max(0, Math.ceil(items.length / PAGE) - 1);
  const range = element("small", "");
  const previous = button("Previous", () => turn(place.page - 1));
  const next = button("Next", () => turn(place.page + 1));
  /** @param {number} page */
  function turn(page) {
    place.page = Math.max(0, Math.min(page, last));
    const start = place.page * PAGE;
    const shown = items.slice(start, start + PAGE);
    list.start = start + firstNumber;
    list.replaceChildren(...shown.map((item) => element("li", "", ...show(item))));
    list.scrollTop = 0;
    range.textContent = `${start + 1} to ${start + shown.length} of ${items.length.toLocaleString("en")}`;
    // `disabled` would drop the keyboard's focus.
    previous.ariaDisabled = String(place.page === 0);
    next.ariaDisabled = String(place.page === last);
  }
  turn(place.page);
  return element(
    "div",
    "",
    ...(items.length ? [list] : []),
    last ? element("div", "row pager", previous, next, range) : "",
  );
}

/** Fills `parent` anew, and leaves the keyboard's focus where it was. @param {Element} parent @param {Node[]} children */
export function refill(parent, children) {
  const stops = () => [...parent.querySelectorAll("ol, .pager button")];
  const scrolls = stops().map((stop) => stop.scrollTop);
  const focused = stops().indexOf(document.activeElement ?? parent);
  parent.replaceChildren(...children);
  for (const [index, stop] of stops().entries()) {
    stop.scrollTop = scrolls[index] ?? 0;
    if (index === focused && stop instanceof HTMLElement) stop.focus({ preventScroll: true });
  }
}
