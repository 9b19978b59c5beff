// The form of any method, with a control for each of its keys.
import { box, entry, field, h, more, submit, tick, unique, words } from "./dom.js";
import { controlOf, measuredHint } from "./key_controls.js";
import { go, post } from "./server.js";

// These keys are in view, with the required ones and those that a job has set. The rest is under “More options”.
const USUAL = ["property", "depth", "grid", "covariates", "surveys"];
const EVERYDAY = {
  sample: ["area", "guide", "strata", "count", "min_distance", "buffer", "map", "surveys"],
  sample_size: ["area", "strata", "target_se", "target_percent"],
  local_adaptation: ["area", "surveys", "depth"],
  map_units: ["depth", "grid"],
  stock_change: ["years", "later_years", "within", "areas"],
  estimate: ["depth", "statistic", "censored", "collapse"],
  reclassify: ["breaks", "classes"],
};

// `old` is the job whose choices are being changed, if any. The form's `controls` are by the keys' dotted paths.
export function methodForm(method, keys, old, overview, freeName) {
  const name = entry(old?.name ?? freeName, { required: true });
  const replace = box();
  const lines = keys
    .filter((key) => !key.is_table)
    .map((key) => {
      const value = key.path.reduce((table, part) => table?.[part], old?.definition) ?? undefined;
      const required = key.required && key.path.length === 1;
      return { key, value, required, path: key.path.join("."), ...controlOf({ ...key, required }, value, overview) };
    });
  const controls = Object.fromEntries(lines.map((line) => [line.path, line]));
  const { property } = controls;
  if (property?.input) property.input.after(measuredHint(property.input, overview));
  const isEveryday = ({ path, value, required }) =>
    required || value !== undefined || (EVERYDAY[method] ?? USUAL).includes(path);

  // A key that goes only with some choice of another is shown when that choice is made.
  function onchange() {
    for (const { key, node } of lines) {
      const chooser = controls[[...key.path.slice(0, -1), key.only_with?.key].join(".")];
      if (chooser?.input) node.hidden = !key.only_with.choices.includes(chooser.input.value || chooser.key.default);
    }
  }

  async function onsubmit() {
    const job = { name: name.value.trim(), method };
    const typed = {};
    for (const { path } of keys.filter((key) => key.required && key.is_table)) job[path[0]] ??= {};
    for (const line of lines.filter(({ node }) => !node.hidden)) {
      const value = line.read();
      if (line.typed?.()) typed[line.path] = line.typed();
      if (value === undefined) continue;
      line.key.path.slice(0, -1).reduce((table, part) => (table[part] ??= {}), job)[line.key.path.at(-1)] = value;
    }
    await post("run", { job, typed, replace: replace.checked || job.name === old?.name });
    go("job", { name: job.name });
  }

  onchange();
  const others = lines.filter((line) => !isEveryday(line));
  const tableOf = ({ key }) => (key.path.length > 1 ? key.path[0] : "");
  const inTable = (table) => others.filter((line) => tableOf(line) === table).map(({ node }) => node);
  const form = h(
    "form",
    { onsubmit, onchange },
    lines.filter(isEveryday).map(({ node }) => node),
    field("Name", name),
    more(
      "More options",
      unique(others.map(tableOf)).map((table) => (table ? more(words(table), inTable(table)) : inTable(table))),
      tick("Replace a job of this name", replace),
    ),
    submit(method === "sample" ? "Draw the sample" : "Run"),
  );
  return Object.assign(form, { controls });
}
