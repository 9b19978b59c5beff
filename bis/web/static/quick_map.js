// The form of `bis map`: a property, and the few choices that a user may wish to make.
import {
  box,
  choice,
  entry,
  field,
  h,
  more,
  named,
  number,
  row,
  several,
  slug,
  submit,
  tick,
  valuesOf,
} from "./dom.js";
import { get, go, post } from "./server.js";

// The notes on the choices that were made for each job, which its page shows.
export const choicesMade = new Map();

async function start(wishes, replace) {
  const { job, notes } = await post("map", wishes, { replace });
  choicesMade.set(job, notes);
  go("job", { name: job });
}

async function freeName(...wanted) {
  const taken = (await get("jobs")).map(({ name }) => name);
  const numbered = taken.map((_, index) => `${wanted.at(-1)}_${index + 2}`);
  return [...wanted, ...numbered].find((name) => !taken.includes(name));
}

export async function mapThis(property, survey) {
  const name = await freeName(property, slug(`${property} ${survey}`));
  await start({ property, name, surveys: survey ? [survey] : [] });
}

export function quickMapForm({ properties, surveys, products }, query) {
  const loaded = (kind) =>
    products.filter((product) => product.kind === kind && !product.name.includes("/")).map(({ name }) => name);
  const mappable = properties
    .filter((property) => property.is_used)
    .sort((first, second) => first.is_derived - second.is_derived);
  const hasCarbon = mappable.some(({ name }) => ["organic_carbon", "organic_matter"].includes(name));
  if (hasCarbon && !properties.some(({ name }) => name === "carbon_stock")) mappable.push({ name: "carbon_stock" });
  const inputs = {
    property: choice(named(mappable), query.property, { required: true }),
    name: entry(""),
    top: number(),
    bottom: number(),
    standard_depths: box(),
    year: number(null, { step: 1 }),
    since: number(null, { step: 1 }),
    first: number(null, { step: 1 }),
    last: number(null, { step: 1 }),
    within: choice([["", "Around the sites"], ...loaded("map")]),
    cell: number(null, { min: 0 }),
    above: number(),
    areas: choice([["", "None"], ...loaded("map")]),
    replace: box(),
  };
  const surveyNames = surveys.map(({ name }) => name);
  const chosenSurveys = several("Surveys (by default all)", surveyNames);
  const covariates = several("Covariates", loaded("raster"));
  async function onsubmit() {
    const { top, bottom, year, since, first, last, above, cell, replace, ...typed } = valuesOf(inputs);
    if (!top !== !bottom) throw new Error("Fill in both “Top (cm)” and “Bottom (cm)”, or neither.");
    if (since && !year) throw new Error("For a change, fill in “As of the year” too.");
    const wishes = {
      ...typed,
      name: typed.name || (replace ? typed.property : await freeName(typed.property)),
      surveys: chosenSurveys.value,
      depth: top ? [+top, +bottom] : null,
      years: first || last ? [+(first || 1), +(last || 9999)] : null,
      as_of: [since, year].filter(Boolean).map(Number),
      within: typed.within || null,
      areas: typed.areas || null,
      cell: cell ? +cell : null,
      above: above ? [+above] : [],
      covariates: covariates.value.length ? covariates.value : null,
    };
    await start(wishes, replace);
  }
  return h(
    "form",
    { onsubmit },
    field("Property", inputs.property),
    row(field("Top (cm)", inputs.top), field("Bottom (cm)", inputs.bottom)),
    tick("Standard depths", inputs.standard_depths),
    field("Land to map", inputs.within),
    more(
      "More options",
      row(field("As of the year", inputs.year), field("With the change since", inputs.since)),
      row(field("From the year", inputs.first), field("To the year", inputs.last)),
      chosenSurveys,
      loaded("raster").length > 0 && [
        covariates,
        h("small", {}, "By default, the loaded rasters that cover the land."),
      ],
      field("Cell size (m)", inputs.cell),
      field("Also map the chance of a value above", inputs.above),
      field("Give a table for the polygons of", inputs.areas),
      field("Name", inputs.name, "By default that of the property."),
      tick("Replace a job of this name", inputs.replace),
    ),
    submit("Make the map"),
  );
}
