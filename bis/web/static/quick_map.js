// The forms of `bis map`: a map, a carbon stock or a change, with the few choices that a user may wish to make.
import { box, choice, entry, field, h, more, number, options, put, quiet, row, slug, submit, tick } from "./dom.js";
import { controlOf, measuredHint } from "./key_controls.js";
import { get, go, link, post } from "./server.js";

// The notes on the choices that were made for each job, which its page shows.
export const choicesMade = new Map();
const KEYS = {
  property: { label: "Property", control: "one", offers: ["property"], required: true },
  depth: { label: "Depth", control: "depth" },
  years: { label: "Years", control: "years" },
  grid: { label: "Land to map", control: "land", offers: ["map"] },
  surveys: { label: "Surveys", control: "several", offers: ["survey"], form: "list", help: "By default all." },
  covariates: {
    label: "Covariates",
    control: "several",
    offers: ["raster"],
    form: "list",
    help: "By default, the loaded rasters that cover the land.",
  },
  areas: { label: "Give a table for the polygons of", control: "one", offers: ["map"] },
};
const VERBS = { map: "Make the map", stock: "Map the stock", change: "Map the change" };

async function start(wishes, replace) {
  const { job, notes } = await post("map", wishes, { replace });
  choicesMade.set(job, notes);
  go("job", { name: job });
}

export async function freeName(...wanted) {
  const taken = (await get("jobs")).map(({ name }) => name);
  const numbered = taken.map((_, index) => `${wanted.at(-1)}_${index + 2}`);
  return [...wanted, ...numbered].find((name) => !taken.includes(name));
}

export async function mapThis(property, survey) {
  const name = await freeName(property, slug(`${property} ${survey}`));
  await start({ property, name, surveys: survey ? [survey] : [] });
}

// `goal` is "map", "stock" or "change".
export function quickMapForm(goal, overview, query) {
  const used = overview.properties.filter((property) => property.is_used).map(({ name }) => name);
  const load = link("load", {}, "Load some");
  if (!used.length) return quiet("There are no values to map yet. ", load, " first.");
  if (goal === "stock" && !used.some((name) => ["organic_carbon", "organic_matter", "carbon_stock"].includes(name)))
    return quiet("A stock needs profiles with organic carbon or organic matter. ", load, " first.");

  const controls = Object.fromEntries(
    Object.entries(KEYS).map(([name, key]) => [
      name,
      controlOf(key, name === "property" ? query.property : null, overview),
    ]),
  );
  const [name, above, year, standardDepths, replace] = [entry(""), number(), number(null, { step: 1 }), box(), box()];
  const [since, until] = [choice([], "", { required: true }), choice([], "", { required: true })];
  function offerYears({ years = [] }) {
    const list = years.length > 1 ? years : [["", years.length ? `Only ${years[0]} was sampled` : ""]];
    put(since, options(list, years[0]));
    put(until, options(list, years.at(-1)));
  }
  const { input: property } = controls.property;
  property.after(measuredHint(property, overview, offerYears));

  async function onsubmit() {
    const {
      property: chosen,
      grid,
      ...read
    } = Object.fromEntries(Object.entries(controls).map(([key, control]) => [key, control.read()]));
    const mapped = goal === "stock" ? "carbon_stock" : chosen;
    const usualName = goal === "change" ? `${mapped}_change` : mapped;
    const wishes = {
      ...read,
      ...grid,
      property: mapped,
      name: name.value.trim() || (replace.checked ? usualName : await freeName(usualName)),
      standard_depths: standardDepths.checked,
      as_of: (goal === "change" ? [since.value, until.value] : [year.value]).filter(Boolean).map(Number),
      above: above.value ? [+above.value] : [],
    };
    await start(wishes, replace.checked);
  }
  return h(
    "form",
    { onsubmit },
    goal !== "stock" && controls.property.node,
    goal === "change" && row(field("From the year", since), field("To the year", until)),
    controls.depth.node,
    tick("Standard depths", standardDepths),
    controls.grid.node,
    more(
      "More options",
      goal !== "change" && [
        controls.years.node,
        field("As of the year", year, "With data of several years. By default the latest that has enough."),
      ],
      controls.surveys.node,
      controls.covariates.node,
      field("Also map the chance of a value above", above),
      controls.areas.node,
      field("Name", name, "By default that of the property."),
      tick("Replace a job of this name", replace),
    ),
    submit(VERBS[goal]),
  );
}
