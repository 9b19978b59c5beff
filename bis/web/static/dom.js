// The elements that the pages are made of. Text only ever enters the page as text nodes, never as markup.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), guarded(value));
    else if (name === "css") Object.assign(node.style, value);
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...nodes(children));
  return node;
}
const nodes = (children) => children.flat(9).filter((child) => child != null && child !== false && child !== "");
export const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Replaces a node's content. If that had the keyboard's focus, the new control of the same name gets it.
export function put(node, ...children) {
  const nameOf = (control) => control.ariaLabel ?? control.labels?.[0]?.textContent ?? control.textContent;
  const old = node.contains(document.activeElement) && document.activeElement;
  const name = old && nameOf(old);
  node.replaceChildren(...nodes(children));
  if (!old || old === document.activeElement) return;
  const again = [...node.querySelectorAll(old.tagName)].find((control) => nameOf(control) === name);
  (again ?? document.querySelector("main")).focus({ preventScroll: true });
  if (again?.type === "text") again.setSelectionRange(old.selectionStart, old.selectionEnd);
}

// A text or a note from the server. A control that it names in quotes, and that is on the page, becomes a link to it.
export const message = (textOrNote) =>
  withSpokenProperties(textOrNote.text ?? textOrNote)
    .split(/(“[^”]+”)/)
    .map(linkedToControl);

// The stored names of the properties, which the server's texts use. One in quotes or in a longer name stays as it is.
export const propertyNames = new Set(["carbon_stock"]);
export const withSpokenProperties = (text) =>
  text.replace(/(?<![^\s(])[a-z\d]+(?:_[a-z\d]+)+(?=[.,:;)]?(?:\s|$))/g, (name) =>
    propertyNames.has(name) ? spoken(name) : name,
  );

function linkedToControl(part) {
  const findLabel = () =>
    [...document.querySelectorAll("label, legend")].find((label) => `“${label.textContent}”` === part);
  if (!findLabel()) return part;
  // The label is looked up again, as its form may have been redrawn since.
  const onclick = () => {
    const label = findLabel();
    for (let fold = label?.closest("details"); fold; fold = fold.parentElement.closest("details")) fold.open = true;
    (label?.control ?? label?.parentElement.elements?.[0])?.focus();
  };
  return h("button", { type: "button", class: "plain", onclick }, part);
}

// Shows an error: in the dialog if one is open, and else at the top of the page.
export function say(text) {
  const place = document.querySelector("dialog[open] [role=alert]") ?? document.getElementById("message");
  place.hidden = !text;
  place.replaceChildren(...nodes(message(text ?? "")));
}

// A handler whose errors are shown. A button or a form ignores a second press while it works.
export const guarded = (work) => async (event) => {
  const source = event?.currentTarget;
  const pressed = source?.matches?.("button, form") && ["click", "submit"].includes(event.type) ? source : null;
  if (event?.type === "submit") event.preventDefault();
  if (pressed?.ariaBusy) return;
  try {
    if (pressed) pressed.ariaBusy = "true";
    if (pressed || event?.type === "change") say();
    await work(event);
  } catch (error) {
    say(error.message);
  } finally {
    if (pressed) pressed.ariaBusy = null;
  }
};

export function short(value) {
  if (typeof value !== "number") return value;
  return Math.abs(value) >= 1000 ? Math.round(value).toLocaleString("en") : String(+value.toPrecision(4));
}
// A stored name as people say it: "ph_water" is "pH in water". `words` starts it as a sentence.
const SPELLINGS = {
  ph: "pH",
  cec: "CEC",
  ecec: "ECEC",
  ec: "EC",
  eca: "ECa",
  kcl: "KCl",
  cacl2: "CaCl₂",
  caco3: "CaCO₃",
};
Object.assign(SPELLINGS, { usda: "USDA", wrb: "WRB", fao: "FAO", post: "Post", k: "K", p: "P" });
for (const element of ["Al", "Ca", "Fe", "Mg", "Mn", "Na"]) SPELLINGS[element.toLowerCase()] = element;
export const spoken = (name) =>
  name
    .replace(/\bph_(water|kcl|cacl2)\b/g, "ph in $1")
    .replaceAll("_", " ")
    .replace(/(?<![\p{L}\p{N}])[a-z\d]+(?![\p{L}\p{N}])/gu, (word) =>
      Object.hasOwn(SPELLINGS, word) ? SPELLINGS[word] : word,
    );
export const words = (name) => spoken(name).replace(/^(?!pH)./u, (letter) => letter.toUpperCase());
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
// The unit 1 is that of a plain number, and is never shown.
export const shownUnit = (unit) => (unit && unit !== "1" ? unit : "");
export const withUnit = (value, unit) => `${short(value)} ${shownUnit(unit)}`.trim();
export const titleWithUnit = (title, unit) => (shownUnit(unit) ? `${title} (${unit})` : title);
export function depthOf({ top_cm: top, bottom_cm: bottom }) {
  if (top == null) return "";
  if (bottom == null) return `from ${top} cm`;
  return top === bottom ? `at ${top} cm` : `${top}–${bottom} cm`;
}
export const moment = (time) =>
  new Date(time.replace(" ", "T")).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
// A name for a product or a label. It keeps the letters of any script.
export const slug = (text) =>
  text
    .normalize()
    .toLowerCase()
    .replace(/[^\p{L}\p{N}]+/gu, "_")
    .slice(0, 40)
    .replace(/^_|_$/g, "");
export const unique = (values) => [...new Set(values)];

// Scrolls to the start of something new, unless it is in the upper part of the window already.
export function showInView(node) {
  const { top } = node.getBoundingClientRect();
  if (top < 0 || top > 0.6 * innerHeight) node.scrollIntoView({ block: "start" });
}

export const card = (...children) => h("div", { class: "card" }, children);
export const side = (...children) => h("div", { class: "card side" }, children);
export const column = (...children) => h("div", { class: "column" }, children);
export const heading = (...children) => h("h2", {}, children);
export const quiet = (...children) => h("p", { class: "quiet" }, children);
export const row = (...children) => h("div", { class: "row" }, children);
export const actions = (...children) => h("div", { class: "actions" }, children);
export const more = (title, ...children) => h("details", {}, h("summary", {}, title), children);
export const button = (text, onclick, attributes = {}) => h("button", { type: "button", onclick, ...attributes }, text);
export const primary = (text, onclick, attributes = {}) => button(text, onclick, { class: "primary", ...attributes });
export const submit = (text) => h("button", { class: "primary" }, text);
export const tabs = (label, links) => h("nav", { class: "tabs", "aria-label": label }, links);
export const badge = (state) => h("span", { class: "state", "data-state": state }, state);
export const swatch = (colour) => h("span", { class: "swatch", css: { background: colour } });
// `kind` is good, warning or error.
export const notice = (kind, ...children) =>
  h("div", { class: `notice ${kind}`, role: kind === "error" ? "alert" : "status" }, children);
// A note has a `severity`, which is information, warning or refusal, and a `text`.
export const isWarning = (note) => note.severity === "warning";
// A list of notes, with each text once. A plain text counts as information.
export function notes(list) {
  const asNote = (note) => (typeof note === "string" ? { severity: "information", text: note } : note);
  const byText = new Map((list ?? []).map(asNote).map((note) => [note.text, note]));
  const item = (note) => h("li", { class: isWarning(note) && "warned" }, message(note));
  return byText.size > 0 && h("ul", { class: "notes" }, [...byText.values()].map(item));
}
export const facts = (pairs) =>
  h(
    "dl",
    {},
    Object.entries(pairs).map(([name, text]) => text && [h("dt", {}, name), h("dd", {}, message(text))]),
  );

let controls = 0;
export function field(label, input, help) {
  input.id ||= `control-${++controls}`;
  if (help) input.setAttribute("aria-describedby", `${input.id}-help`);
  const hint = help && h("small", { id: `${input.id}-help` }, help);
  return h("div", { class: "field" }, h("label", { for: input.id }, label), input, hint);
}
export const tick = (label, input) => h("label", { class: "tick" }, input, label);
export const box = (checked, attributes = {}) => h("input", { type: "checkbox", checked: !!checked, ...attributes });
export const entry = (value, attributes = {}) => h("input", { value, autocomplete: "off", ...attributes });
export const number = (value, attributes = {}) => h("input", { type: "number", step: "any", value, ...attributes });
// An option is a value, or a value and its text.
export const options = (list, chosen) =>
  list
    .map((option) => [option].flat())
    .map(([value, text]) => h("option", { value, selected: String(value) === String(chosen) }, String(text ?? value)));
export const choice = (list, chosen, attributes = {}) => h("select", attributes, options(list, chosen));
export const named = (rows) => rows.map(({ name }) => [name, spoken(name)]);
// Controls that answer one question together.
export const fields = (legend, content, help) =>
  h("fieldset", {}, h("legend", {}, legend), content, help && h("small", {}, help));
// A choice of several. Its `value` is the list of those that are ticked.
export function several(legend, list, chosen = [], help = null) {
  const boxes = list
    .map((option) => [option].flat())
    .map(([value, text]) => [box(chosen.includes(value), { value }), text]);
  const ticks = boxes.map(([input, text]) => tick(text ?? input.value, input));
  const node = fields(legend, h("div", { class: "ticks" }, ticks), help);
  const ticked = () => boxes.filter(([input]) => input.checked).map(([input]) => input.value);
  return Object.defineProperty(node, "value", { get: ticked });
}
export const valuesOf = (inputs) =>
  Object.fromEntries(
    Object.entries(inputs).map(([name, input]) => [
      name,
      input.type === "checkbox" ? input.checked : input.value.trim(),
    ]),
  );

// A title is a text, a `th`, or "" for a column of buttons. On a phone each row becomes a card: with its titles if it
// is "stacked", and without them if it is "brief". A "narrow" table fits as it is.
export function table(titles, rows, onAPhone = "stacked") {
  const head = (title) =>
    title.tagName ? title : h("th", { scope: "col" }, title || h("span", { class: "unseen" }, "Actions"));
  const cell = (content, index) =>
    h("td", { "data-title": titles[index]?.textContent ?? titles[index] }, h("div", {}, short(content)));
  return h(
    "div",
    { class: "scroll", tabindex: 0 },
    h(
      "table",
      { class: onAPhone },
      titles.length > 0 && h("thead", {}, h("tr", {}, titles.map(head))),
      h(
        "tbody",
        {},
        rows.map((cells) => h("tr", {}, cells.map(cell))),
      ),
    ),
  );
}

// A form in a dialog. It closes when `work` has succeeded, and resolves to its result, or to undefined if cancelled.
export function ask(title, content, verb, work) {
  return new Promise((resolve) => {
    let result;
    const onsubmit = async () => {
      result = await work();
      dialog.close();
    };
    const dialog = h(
      "dialog",
      { "aria-label": title, onclose: () => (dialog.remove(), resolve(result)) },
      h(
        "form",
        { onsubmit },
        h("h2", {}, title),
        content,
        h("p", { class: "notice error", role: "alert", hidden: true }),
        actions(
          submit(verb),
          button("Cancel", () => dialog.close()),
        ),
      ),
    );
    document.body.append(dialog);
    dialog.showModal();
  });
}
