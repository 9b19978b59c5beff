// The controls of a job's keys. Each is made from a key and its stored value, and gives its `node` and a function
// `read`, which returns undefined for a key that is left out. One that cannot show the value gives nothing.
import { fullNameOf, isAboutErrors, jobOf } from "./catalogue.js";
import {
  box,
  button,
  choice,
  entry,
  field,
  fields,
  h,
  named,
  number,
  options,
  put,
  row,
  several,
  spoken,
  tick,
  unique,
} from "./dom.js";
import { get, latestOnly } from "./server.js";

const isText = (value) => typeof value === "string";
const numberIn = (input) => (input.value === "" ? undefined : +input.value);

// What is stored of some sorts, as options. In a `brief` list the layers about a map's errors are left out.
export function offered({ products, properties, surveys }, sorts, brief = false) {
  const current = products.filter((product) => product.latest && !(brief && isAboutErrors(product)));
  const loadedFirst = [...current].sort((first, second) => Boolean(jobOf(first)) - Boolean(jobOf(second)));
  const asProperties = (names) => unique(names.filter(Boolean)).map((name) => [name, spoken(name)]);
  const lists = {
    survey: () => surveys.map(({ name }) => [name, name]),
    job: () => unique(current.map(jobOf).filter(Boolean)).map((name) => [name, name]),
    property: () =>
      named(properties.filter((one) => one.is_used).sort((one, other) => one.is_derived - other.is_derived)),
    "any property": () => named(properties),
    "property of a map": () => asProperties(current.flatMap((product) => product.properties)),
    "column of points": () => asProperties(current.map((product) => product.is_spatial && product.main_column)),
  };
  const ofKind = (kind) =>
    loadedFirst.filter((product) => product.kind === kind).map((one) => [one.name, fullNameOf(one)]);
  return [...new Map(sorts.flatMap((sort) => lists[sort]?.() ?? ofKind(sort)))];
}

// A stored value stays on offer, even if what it names is gone or is one version of a product.
const withStored = (list, values) => [
  ...list,
  ...values
    .filter((value) => value && !list.some(([listed]) => listed === value))
    .map((value) => [value, /^\w*POLYGON\b/.test(value) ? "The area on the map" : value]),
];

function one({ label, help, offers, required, default: usual }, value, overview) {
  if (value != null && !isText(value)) return;
  const list = withStored(offered(overview, offers), [value]);
  let unset = usual ? `${spoken(usual)} (as usual)` : "None";
  if (required) unset = list.length ? "Choose…" : "There is none yet";
  const input = choice([["", unset], ...list], value ?? (required && list.length === 1 ? list[0][0] : ""), {
    required,
  });
  // `set` chooses what the list does not have yet.
  const set = (chosen) => put(input, options([["", unset], ...withStored(list, [chosen])], chosen));
  return { node: field(label, input, help), input, set, read: () => input.value || undefined };
}

function severalOf({ label, help, offers, form }, value, overview) {
  const stored = [value ?? []].flat();
  if (!stored.every(isText)) return;
  const node = h("div");
  let ticks;
  function show(chosen) {
    const list = withStored(offered(overview, offers, true), chosen);
    ticks = several(label, list, chosen, list.length ? help : "Nothing that could serve is loaded yet.");
    put(node, ticks);
  }
  show(stored);
  function read() {
    // The order of the stored names is kept, as another one would make another job.
    const ticked = unique([...stored.filter((name) => ticks.value.includes(name)), ...ticks.value]);
    if (ticked.length === 1 && form.startsWith("text") && !Array.isArray(value)) return ticked[0];
    return ticked.length ? ticked : undefined;
  }
  return { node, read, set: (name) => show([name]) };
}

function depth({ label, help, required }, value) {
  const [top, bottom] = [0, 1].map((end) => number(value?.[end], { required }));
  function read() {
    if (!top.value !== !bottom.value) throw new Error("Fill in both “Top (cm)” and “Bottom (cm)”, or neither.");
    return top.value ? [+top.value, +bottom.value] : undefined;
  }
  return { node: fields(label, row(field("Top (cm)", top), field("Bottom (cm)", bottom)), help), read };
}

function depths({ label }, value) {
  const ranges = entry(Array.isArray(value) ? value.map((range) => range.join("-")).join("; ") : "");
  const rangesField = field("Ranges (cm)", ranges, "Such as 0-30; 30-60.");
  const show = () => (rangesField.hidden = kind.value !== "other");
  const list = [
    ["", "No"],
    ["standard", "The six standard ranges"],
    ["other", "Ranges of my own"],
  ];
  const kind = choice(list, Array.isArray(value) ? "other" : value, { onchange: show });
  show();
  function rangeIn(text) {
    const ends = text.match(/^\s*(-?[\d.]+)\s*(?:-|–|to)\s*(-?[\d.]+)\s*(?:cm)?\s*$/);
    if (!ends) throw new Error(`“Ranges (cm)” has '${text.trim()}', which is no range. Write them as 0-30; 30-60.`);
    return [+ends[1], +ends[2]];
  }
  const read = () => (kind.value === "other" ? ranges.value.split(/[;,]/).map(rangeIn) : kind.value || undefined);
  return { node: h("div", {}, field(label, kind), rangesField), read };
}

function years({ label }, value) {
  const [first, last] = [value?.[0], value?.[1] === value?.[0] ? null : value[1]].map((year) =>
    number(year, { step: 1 }),
  );
  function read() {
    if (last.value && !first.value) throw new Error("“Up to the year” needs its first “Year”.");
    return first.value ? [+first.value, +(last.value || first.value)] : undefined;
  }
  return { node: fields(label, row(field("Year", first), field("Up to the year", last))), read };
}

// The land within a polygon map, or the cells of a raster. `offers` may leave the rasters out.
function land({ label, offers, unset = "Around the sites" }, value, overview) {
  const [maps, rasters] = ["map", "raster"].map((kind) =>
    offers.includes(kind) ? offered(overview, [kind], true) : [],
  );
  const chosen = isText(value) ? value : value?.within;
  const groups = {
    "Within a polygon map": withStored(maps, [value?.within]),
    "The cells of a raster": withStored(rasters, [isText(value) && value]),
  };
  const cell = number(value?.cell, { min: 0 });
  const cellField = field("Cell size (m)", cell, "By default one that suits the land and the rasters.");
  const isRaster = () => groups["The cells of a raster"].some(([name]) => name === input.value);
  const show = () => (cellField.hidden = isRaster());
  const input = h(
    "select",
    { onchange: show },
    options([["", unset]]),
    Object.entries(groups).map(
      ([title, list]) => list.length > 0 && h("optgroup", { label: title }, options(list, chosen)),
    ),
  );
  show();
  function read() {
    if (isRaster()) return input.value;
    return input.value || cell.value ? { within: input.value || undefined, cell: numberIn(cell) } : undefined;
  }
  return { node: h("div", {}, field(label, input), cellField), read };
}

// Rasters, each with the name by which an expression knows it.
function namedRasters({ label, help }, value, overview) {
  if (!Object.values(value ?? {}).every(isText)) return;
  const lines = [];
  const list = h("div");
  function add([name, product]) {
    const line = [
      entry(name),
      choice([["", "None"], ...withStored(offered(overview, ["raster"]), [product])], product),
    ];
    lines.push(line);
    list.append(row(field(`Name ${lines.length}`, line[0]), field(`Map ${lines.length}`, line[1])));
  }
  Object.entries(value ?? { a: "", b: "" }).forEach(add);
  const filled = () => lines.filter(([, product]) => product.value);
  const read = () => Object.fromEntries(filled().map(([name, product]) => [name.value.trim(), product.value]));
  return { node: fields(label, [list, button("Add a map", () => add(["", ""]))], help), read };
}

function choiceOf({ label, help, choices, required, default: usual }, value) {
  if (value != null && !isText(value)) return;
  const unset = usual ? [] : [["", required ? "Choose…" : "As usual"]];
  const input = choice([...unset, ...choices.map((name) => [name, spoken(name)])], value ?? usual, { required });
  return {
    node: field(label, input, help),
    input,
    read: () => (input.value === usual ? undefined : input.value || undefined),
  };
}

function switchOf(key, value) {
  if (key.default == null) {
    const input = choice(
      [
        ["", "As usual"],
        ["true", "Yes"],
        ["false", "No"],
      ],
      value,
    );
    return { node: field(key.label, input, key.help), read: () => (input.value ? input.value === "true" : undefined) };
  }
  const input = box(value ?? key.default);
  const node = h("div", { class: "field" }, tick(key.label, input), h("small", {}, key.help));
  return { node, read: () => (input.checked === key.default ? undefined : input.checked) };
}

function numberOf({ label, help, form, required, default: usual }, value) {
  const input = number(value, { step: form === "integer" ? 1 : "any", placeholder: usual, required });
  return { node: field(label, input, help), read: () => numberIn(input) };
}

function asInAJobFile(value) {
  if (Array.isArray(value)) return `[${value.map(asInAJobFile).join(", ")}]`;
  if (typeof value !== "object") return JSON.stringify(value);
  const pair = ([name, inner]) => `${/^\w+$/.test(name) ? name : JSON.stringify(name)} = ${asInAJobFile(inner)}`;
  return `{${Object.entries(value).map(pair).join(", ")}}`;
}

// The server reads what was `typed`. A stored value that was not edited is passed on as it is.
function text({ label, help, form, choices, required, default: usual }, value) {
  const isPlain = [value ?? ""].flat().every((part) => typeof part !== "object");
  const input = entry(isPlain ? [value ?? ""].flat().join("; ") : asInAJobFile(value), {
    placeholder: usual,
    required,
  });
  const isEdited = () => input.value !== input.defaultValue;
  const node = field(label, input, `${help}${form.startsWith("list") ? " Put a semicolon between several." : ""}`);
  input.setAttribute("list", `${input.id}-choices`);
  node.append(h("datalist", { id: `${input.id}-choices` }, options(choices)));
  return {
    node,
    read: () => (isEdited() ? undefined : value),
    typed: () => isEdited() && input.value.trim(),
  };
}

const CONTROLS = { one, several: severalOf, depth, depths, years, land, named: namedRasters };
Object.assign(CONTROLS, { choice: choiceOf, switch: switchOf, number: numberOf, text });
export const controlOf = (key, value, overview) => CONTROLS[key.control](key, value, overview) ?? text(key, value);

// A line that says at which depths and in which years the chosen property was measured. `then` gets those too.
export function measuredHint(input, { properties }, then = () => {}) {
  const hint = h("small", { class: "measured", "aria-live": "polite" });
  const isStored = (property) => properties.some(({ name }) => name === property);
  const latest = latestOnly(async (property) => (isStored(property) ? get("measured", { property }) : {}));
  async function show() {
    const measured = await latest(input.value).catch(() => ({}));
    hint.textContent = measured.in_words || "";
    then(measured);
  }
  input.addEventListener("change", show);
  show();
  return hint;
}
