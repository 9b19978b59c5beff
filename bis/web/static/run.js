// Make a map or a sampling plan, or run any other method from a form that is built from its keys.
import {
  box,
  button,
  card,
  choice,
  column,
  entry,
  field,
  h,
  heading,
  more,
  put,
  quiet,
  side,
  slug,
  submit,
  tick,
  words,
} from "./dom.js";
import { fit, group, newMap, onClick, outline, pane, sketchArea, tiles } from "./maps.js";
import { quickMapForm } from "./quick_map.js";
import { get, go, post, upload } from "./server.js";

const TITLES = {
  map: "A map of a property",
  sample: "A sampling plan",
  local_adaptation: "A map adapted to local samples",
};
const EVERYDAY = {
  sample: ["area", "guide", "strata", "count", "min_distance", "buffer", "map"],
  local_adaptation: ["area", "surveys", "depth"],
};
const LABELS = { algorithm: "Design", count: "Number of points" };
const ABOUT_A_MAP =
  "The most accurate map that the data allows, with its limits. Whatever you leave open is chosen for you.";

// Converts what was typed to the type that the key takes. A table is typed as JSON.
function typed(text, { form, path }) {
  if (path[0] === "area") return text;
  try {
    if (/^[[{]/.test(text) || /^(true|false)$/.test(text)) return JSON.parse(text);
  } catch {
    throw new Error(`“${words(path.join(" "))}” cannot be read. Write a list as [0, 30], and a table as {"name": 1}.`);
  }
  const takesNumbers = /number|integer/.test(form);
  const single = (part) => (takesNumbers && part.trim() !== "" && !isNaN(part) ? +part : part.trim());
  const isList = form.startsWith("list") || (form.includes("list") && text.includes(","));
  return isList ? text.split(",").map(single) : single(text);
}

// The values that a key can have, if it takes nothing else.
function choicesOf({ form }) {
  if (form === "true, false") return ["true", "false"];
  return /^("\w+"(, |$))+$/.test(form) && JSON.parse(`[${form}]`);
}

// The id of the list of names that is suggested while a key is typed.
function suggestionsFor(name, { form }) {
  if (name === "property") return "properties";
  if (name.startsWith("survey")) return "surveys";
  return form.includes("text") && "products";
}

// A key's line of the form. Its `value` is the text that it has in the job's `definition`, if it has one.
function lineOf(key, definition) {
  const stored = key.path.reduce((table, part) => table?.[part], definition) ?? "";
  const value = typeof stored === "string" ? stored : JSON.stringify(stored);
  const name = key.path.join(".");
  const choices = choicesOf(key);
  const unset = ["", key.default == null ? "" : `${key.default} (default)`];
  const attributes = { name, required: key.required && key.path.length === 1 };
  const input = choices
    ? choice([unset, ...choices.map((option) => [option, option.replaceAll("_", " ")])], value, attributes)
    : entry(value, { list: suggestionsFor(name, key), placeholder: key.default, ...attributes });
  return { key, input, value, node: field(LABELS[name] ?? words(key.path.join(" ")), input, key.help) };
}

// `old` is the job whose keys are being changed, if any.
function methodForm(method, keys, old) {
  const name = entry(old?.name ?? `${method === "sample" ? "plan" : method}_${new Date().toISOString().slice(0, 10)}`, {
    required: true,
  });
  const replace = box();
  const lines = keys.filter((key) => !key.is_table).map((key) => lineOf(key, old?.definition));
  const isEveryday = ({ key, input }) =>
    input.required ||
    input.value ||
    (EVERYDAY[method] ?? ["covariates", "surveys", "depth"]).includes(key.path.join("."));
  // A key that goes only with some choice of another is shown when that choice is made.
  function onchange() {
    for (const { key, node } of lines) {
      const chooser = lines.find(({ input }) => input.name === key.only_with?.key);
      if (chooser?.input.tagName === "SELECT")
        node.hidden = !key.only_with.choices.includes(chooser.input.value || chooser.key.default);
    }
  }
  async function onsubmit() {
    const job = { ...structuredClone(old?.definition), name: name.value.trim(), method };
    for (const { key, input, value, node } of lines) {
      const text = node.hidden ? "" : input.value.trim();
      if (text === value) continue;
      const table = key.path.slice(0, -1).reduce((inner, part) => (inner[part] ??= {}), job);
      table[key.path.at(-1)] = text ? typed(text, key) : undefined;
    }
    await post("run", { job, replace: replace.checked || job.name === old?.name });
    go("job", { name: job.name });
  }
  onchange();
  return h(
    "form",
    { onsubmit, onchange },
    field("Name", name),
    lines.filter(isEveryday).map(({ node }) => node),
    more(
      "More options",
      lines.filter((line) => !isEveryday(line)).map(({ node }) => node),
      tick("Replace a job of this name", replace),
    ),
    submit(method === "sample" ? "Draw the sample" : "Run"),
  );
}

// Lets the user fill in the form's `area` by clicking its corners or with a file, and its raster with a GeoTIFF.
function areaTools(map, { area, guide, map: large }) {
  const drawn = group(map);
  let corners = [];
  function clear() {
    corners = [];
    drawn.clearLayers();
    area.value = "";
  }
  onClick(map, (x, y) => {
    corners.push([x, y]);
    sketchArea(drawn, corners);
    const ring = [...corners, corners[0]].map((corner) => corner.map((metres) => metres.toFixed(1)).join(" "));
    if (corners.length > 2) area.value = `POLYGON ((${ring}))`;
  });
  async function onchange({ target }) {
    const [file] = target.files;
    if (!file) return;
    if (/\.tiff?$/i.test(file.name)) {
      const product = slug(file.name.replace(/\.\w+$/, ""));
      await post("load_raster", { file: await upload(file), name: product });
      (guide ?? large ?? area).value = product;
      tiles({ product }).addTo(map);
      return fit(map, (await get("layer", { product })).bounds);
    }
    const { wkt, shape } = await post("outline", { file: await upload(file) });
    clear();
    area.value = wkt;
    map.fitBounds(outline(shape).addTo(drawn).getBounds());
  }
  return [
    heading("The area"),
    h("p", {}, "Name a loaded map under Area, or click its corners on the map. ", button("Clear the area", clear)),
    field("Or upload an area, or a raster", h("input", { type: "file", onchange })),
  ];
}

export default async function (page, overview, query) {
  const { products, properties, surveys, srid } = overview;
  const method = query.method ?? "map";
  const [names, { about, keys }] = await Promise.all([
    get("methods"),
    method === "map" ? { about: ABOUT_A_MAP } : get("form", { method }),
  ]);
  const methods = [
    ...Object.entries(TITLES),
    ...names.filter((name) => !TITLES[name]).map((name) => [name, words(name)]),
  ];
  const onchange = ({ target }) => go("run", { method: target.value });
  const old = query.job && { name: query.job, ...(await get("job", { name: query.job })) };
  const form = keys ? methodForm(method, keys, old) : quickMapForm(overview, query);
  const tools = card();
  const place = pane("The land", "large");
  const backdrop = products.find(({ kind, name }) => ["raster", "map"].includes(kind) && !name.includes("/"))?.name;
  const lists = Object.entries({ products, properties, surveys }).map(([id, rows]) =>
    h(
      "datalist",
      { id },
      rows.map(({ name }) => h("option", { value: name })),
    ),
  );
  put(
    page,
    side(field("What to make", choice(methods, method, { onchange }), about.split("\n")[0]), form, lists),
    column(tools, place, backdrop && quiet(`To find your way, this shows the loaded map “${backdrop}” and all sites.`)),
  );

  const map = newMap(place, srid);
  if (form.elements.area) put(tools, areaTools(map, form.elements));
  else if (!surveys.length) put(tools, quiet("There is no field data yet. Load some first."));
  if (backdrop) tiles({ product: backdrop }, 1, 0.7).addTo(map);
  tiles({ product: "sites" }, 2).addTo(map);
  fit(map, (await get("layer", { product: backdrop ?? "sites" })).bounds);
}
