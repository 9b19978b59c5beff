// A sampling campaign: draw a sample, take it to the field, load the results, see what is missing, and estimate.
import {
  actions,
  card,
  choice,
  column,
  counted,
  field,
  h,
  heading,
  message,
  named,
  notice,
  number,
  put,
  quiet,
  row,
  several,
  slug,
  swatch,
  table,
  valuesOf,
} from "./dom.js";
import { estimateOf } from "./estimates.js";
import { boundsOf, dot, fit, group, newMap, pane, tiles } from "./maps.js";
import { download, get, go, link } from "./server.js";

const BUTTON = { class: "button" };
const STATUSES = {
  "to do": ["#d7301f", "still to visit"],
  "no value": ["#f2b01e", "sampled, but without a value"],
  sampled: ["#2f8f5b", "sampled"],
  refused: ["#6b645b", "refused"],
  "not soil": ["#3b6ea5", "not soil"],
  "out of turn": ["#8a4f9e", "spare used out of turn"],
  spare: ["#ffffff", "spare"],
};

function forTheField(plan, properties, known) {
  const product = plan.replace("@", "/points@");
  const measured = properties
    .filter((property) => !property.is_derived)
    .sort((first, second) => known.includes(second.name) - known.includes(first.name) || second.is_used - first.is_used);
  const wanted = several("Columns of the field sheet", named(measured), known);
  const sheet = () => {
    if (!wanted.value.length) throw new Error("Tick the properties that the field sheet needs a column for.");
    return { plan, property: wanted.value };
  };
  return card(
    heading("1. Take it to the field"),
    wanted,
    actions(
      download("Field sheet", "field_sheet", sheet, BUTTON),
      download("GPX", "download", { product, format: "gpx" }, BUTTON),
      download("Map to print", "download", { product, format: "pdf" }, BUTTON),
    ),
  );
}

function progressOf(points) {
  const having = (status) => points.filter((point) => point.status === status);
  const key = ([status, [colour, text]]) =>
    having(status).length > 0 && h("span", {}, swatch(colour), `${having(status).length} ${text}`);
  const missing = [...having("to do"), ...having("no value")];
  const line = ({ site, stratum, status, x, y }) => [
    site,
    stratum,
    STATUSES[status][1],
    `${x.toFixed(0)}, ${y.toFixed(0)}`,
  ];
  return [
    h("div", { class: "keys" }, Object.entries(STATUSES).map(key)),
    missing.length
      ? [
          notice("warning", `${counted(missing.length, "point")} missing.`),
          h(
            "div",
            { class: "short" },
            table(["Point", "Stratum", "Status", "Position"], missing.slice(0, 500).map(line)),
          ),
        ]
      : notice("good", "No point is missing."),
  ];
}

export default async function (page, { products, properties, srid, may }, query) {
  const plans = (await get("jobs")).filter((job) => job.method === "sample" && job.version).map(({ name }) => name);
  const draw =
    may.run &&
    link("run", { method: "sample" }, "Draw a sample", { class: plans.length ? "button" : "button primary" });
  if (!plans.length) {
    const about =
      "A campaign starts with a sample of points. You take them to the field, load the results here, and get an estimate for the whole area.";
    return put(page, column(card(heading("There is no sampling plan yet"), h("p", {}, about), actions(draw))));
  }
  const name = query.plan ?? plans.at(-1);
  let work = await get("fieldwork", { plan: name, survey: query.survey, property: query.property });
  const property = query.property ?? work.properties[0];
  if (property && !query.property) work = await get("fieldwork", { plan: name, survey: work.survey, property });
  const keys = { plan: name, survey: work.survey, property };
  const select = (list, key, kept) =>
    choice(list, keys[key], { onchange: ({ target }) => go("campaign", { ...kept, [key]: target.value }) });
  const place = pane("The planned points");
  const estimate = h("div");
  const depth = { top_cm: number(query.top_cm), bottom_cm: number(query.bottom_cm) };
  const load = link("load", { plan: work.plan, survey: work.survey ?? slug(name) }, "Load results", {
    class: "button primary",
  });
  const estimateForm = h(
    "form",
    { onsubmit: () => go("campaign", { ...keys, ...valuesOf(depth) }) },
    row(field("Top (cm)", depth.top_cm), field("Bottom (cm)", depth.bottom_cm)),
    actions(
      h("button", {}, "Estimate"),
      link("estimates", { survey: work.survey, property, ...valuesOf(depth) }, "More estimates"),
    ),
  );
  put(
    page,
    column(
      card(
        row(
          field("Plan", select(plans, "plan")),
          work.surveys.length > 0 && field("Survey", select(work.surveys, "survey", { plan: name })),
          work.properties.length > 0 &&
            field("Property", select(named(work.properties.map((name) => ({ name }))), "property", keys)),
          h("div", { class: "field end" }, draw),
        ),
      ),
      h(
        "div",
        { class: "pair" },
        column(
          forTheField(work.plan, properties, work.properties),
          card(
            heading("2. Load the results"),
            h("p", {}, "Load the sheet as often as you like while the work goes on."),
            may.edit && actions(load),
          ),
          card(
            heading("3. Get the estimate"),
            !work.is_probability_sample
              ? quiet("These points were not drawn at random, so they give a map and no estimate.")
              : property
                ? [estimate, estimateForm]
                : quiet("No results are loaded yet."),
          ),
        ),
        card(heading("What is missing"), place, progressOf(work.points)),
      ),
    ),
  );
  const map = newMap(place, srid);
  const dots = group(map);
  const hasFrame = products.some((product) => product.name === `${name}/frame` && product.kind === "map");
  const frame = hasFrame && work.plan.replace("@", "/frame@");
  if (frame) tiles({ product: frame, outline: 1 }).addTo(map);
  for (const { x, y, site, status } of work.points)
    dot(dots, x, y, STATUSES[status][0], status === "spare" ? 4 : 6).bindTooltip(h("span", {}, site));
  fit(map, frame ? (await get("layer", { product: frame })).bounds : boundsOf(work.points.map(({ x, y }) => [x, y])));
  if (!work.is_probability_sample || !property) return;
  const asked = { survey: work.survey, property, ...valuesOf(depth) };
  const [figures] = await estimateOf(asked, properties).catch((error) => [notice("warning", message(error.message))]);
  put(estimate, figures);
}
