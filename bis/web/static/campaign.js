// A sampling campaign: draw a sample, take it to the field, load the results, see what is missing, and estimate.
import {
  actions,
  button,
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
  put,
  quiet,
  row,
  several,
  showInView,
  slug,
  swatch,
  table,
  valuesOf,
} from "./dom.js";
import { corrector } from "./corrections.js";
import { choiceControls, estimateOf } from "./estimates.js";
import { boundsOf, dot, fit, group, newMap, pane, tiles } from "./maps.js";
import { download, get, go, link, remember } from "./server.js";

const BUTTON = { class: "button" };
const MOST_LISTED = 500;
const STATUSES = {
  "to do": ["#d7301f", "still to visit"],
  "no value": ["#f2b01e", "sampled, but without a value"],
  sampled: ["#2f8f5b", "sampled"],
  refused: ["#6b645b", "refused"],
  "not soil": ["#3b6ea5", "not soil"],
  "out of turn": ["#8a4f9e", "spare used out of turn"],
  spare: ["#ffffff", "spare, not needed"],
};

function forTheField(plan, properties, known) {
  const product = plan.replace("@", "/points@");
  const measured = properties
    .filter((property) => !property.is_derived)
    .sort(
      (first, second) => known.includes(second.name) - known.includes(first.name) || second.is_used - first.is_used,
    );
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

const LOST = ["refused", "not soil"];

function shortageOf({ stratum, primary_unit: unit, lacks }) {
  const where = [stratum ? `Stratum ${stratum}` : "The plan", unit && `unit ${unit},`].filter(Boolean).join(", ");
  const lost = `${counted(lacks, "lost point")} cannot be replaced`;
  return notice("warning", `${where} has run out of spares: ${lost}, so the estimate rests on fewer.`);
}

// `correctOutcome` is given if the user may do that.
function progressOf({ points, short_strata: shortStrata }, correctOutcome) {
  const having = (...statuses) => points.filter((point) => statuses.includes(point.status));
  const key = ([status, [colour, text]]) =>
    having(status).length > 0 && h("span", {}, swatch(colour), `${having(status).length} ${text}`);
  const line = (point) => [
    h("strong", {}, point.site, point.is_spare && " (spare)"),
    point.stratum && `stratum ${point.stratum}`,
    STATUSES[point.status][1],
    h("span", { class: "whole" }, `${point.x.toFixed(0)}, ${point.y.toFixed(0)}`),
    correctOutcome &&
      point.status !== "to do" &&
      button("Correct", () => correctOutcome(point), {
        class: "plain",
        "aria-label": `Correct the outcome of ${point.site}`,
      }),
  ];
  const list = (listed) => [
    h("div", { class: "short" }, table([], listed.slice(0, MOST_LISTED).map(line), "brief")),
    listed.length > MOST_LISTED && quiet(`These are the first ${MOST_LISTED}.`),
  ];
  const [missing, lost, outOfTurn] = [having("to do", "no value"), having(...LOST), having("out of turn")];
  return [
    h("div", { class: "keys" }, Object.entries(STATUSES).map(key)),
    shortStrata.map(shortageOf),
    missing.length > 0 && [notice("warning", `${counted(missing.length, "point")} missing.`), list(missing)],
    !missing.length && !shortStrata.length && notice("good", "No point is missing."),
    lost.length > 0 && [h("h3", {}, "Refused, or not soil"), list(lost)],
    outOfTurn.length > 0 && [h("h3", {}, "Spares that were used out of turn"), list(outOfTurn)],
  ];
}

export default async function (page, { products, properties, srid, may }, query) {
  const plans = (await get("jobs")).filter((job) => job.method === "sample" && job.version);
  const draw =
    may.run &&
    link("run", { method: "sample" }, "Draw a sample", { class: plans.length ? "button" : "button primary" });
  if (!plans.length) {
    const about =
      "A campaign starts with a sample of points. You take them to the field, load the results here, and get an estimate for the whole area.";
    return put(page, column(card(heading("There is no sampling plan yet"), h("p", {}, about), actions(draw))));
  }
  const name = query.plan ?? plans.at(-1).name;
  const latest = plans.find((plan) => plan.name === name)?.version;
  const ofPlan = { plan: query.version ? `${name}@${query.version}` : name };
  let work = await get("fieldwork", { ...ofPlan, survey: query.survey, property: query.property });
  const property = query.property ?? work.properties[0];
  const readWork = async () => (work = await get("fieldwork", { ...ofPlan, survey: work.survey, property }));
  if (property && !query.property) await readWork();
  const keys = { plan: name, survey: work.survey, property };
  const select = (list, key, kept) =>
    choice(list, keys[key], { onchange: ({ target }) => go("campaign", { ...kept, [key]: target.value }) });
  const place = pane("The planned points");
  const [outcome, estimate, progress] = [card(), h("div"), h("div")];
  const choices = choiceControls(query);
  const newSurvey = slug(work.surveys.length ? `${name} ${work.version}` : name);
  const load = link("load", { plan: work.plan, survey: work.survey ?? newSurvey }, "Load results", {
    class: "button primary",
  });
  const further = link("estimates", {}, "More estimates");
  async function onsubmit() {
    remember({ ...keys, ...valuesOf(choices.inputs) });
    await showEstimate();
    showInView(estimate);
  }
  const estimateForm = h(
    "form",
    { onsubmit },
    choices.depth,
    row(choices.rules),
    actions(h("button", {}, "Estimate"), further),
  );
  const newer = link("campaign", { plan: name, version: latest }, `Open version ${latest}`);
  const surveys = work.survey ? work.surveys : [["", "None yet for this version"], ...work.surveys];
  put(
    page,
    column(
      card(
        heading(`${name}, version ${work.version}`),
        latest > work.version &&
          notice(
            "warning",
            `This fieldwork follows version ${work.version}, and the plan has been drawn again since. `,
            newer,
          ),
        row(
          field(
            "Plan",
            select(
              plans.map((plan) => plan.name),
              "plan",
            ),
          ),
          work.surveys.length > 0 && field("Survey", select(surveys, "survey", { plan: name })),
          work.properties.length > 0 &&
            field("Property", select(named(work.properties.map((name) => ({ name }))), "property", keys)),
          h("div", { class: "field end" }, draw),
        ),
      ),
      outcome,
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
                ? [estimateForm, estimate]
                : quiet("No results are loaded yet."),
          ),
        ),
        card(heading("What is missing"), place, progress),
      ),
    ),
  );
  const map = newMap(place, srid);
  const dots = group(map);
  const correct = corrector(outcome, may, () => readWork().then(showProgress).then(showEstimate));
  const correctOutcome = ({ site, status }) =>
    correct.outcome({ survey: work.survey, site, outcome: status, revision: work.revision });

  function showProgress() {
    put(progress, progressOf(work, may.edit && correctOutcome));
    dots.clearLayers();
    for (const { x, y, site, status, is_spare: isSpare } of work.points) {
      const mark = dot(dots, x, y, STATUSES[status][0], status === "spare" ? 4 : 6);
      mark.bindTooltip(h("span", {}, `${isSpare ? "Spare " : ""}${site}`));
    }
  }

  async function showEstimate() {
    if (!work.is_probability_sample || !property) return;
    const asked = { survey: work.survey, property, ...valuesOf(choices.inputs) };
    further.href = link("estimates", asked).href;
    const [figures] = await estimateOf(asked, properties).catch((error) => [notice("warning", message(error.message))]);
    put(estimate, figures);
  }

  const hasFrame = products.some(
    (product) => product.name === `${name}/frame` && product.kind === "map" && product.versions.includes(work.version),
  );
  const frame = hasFrame && work.plan.replace("@", "/frame@");
  if (frame) tiles({ product: frame, outline: 1 }).addTo(map);
  showProgress();
  fit(map, frame ? (await get("layer", { product: frame })).bounds : boundsOf(work.points.map(({ x, y }) => [x, y])));
  await showEstimate();
}
