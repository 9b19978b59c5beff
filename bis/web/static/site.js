// One site: its profile, its values, its samples, its place and its history. Each can be corrected here.
import {
  actions,
  button,
  card,
  column,
  depthOf,
  facts,
  h,
  heading,
  message,
  moment,
  notice,
  put,
  quiet,
  spoken,
  table,
  withUnit,
  words,
} from "./dom.js";
import { analysisOf, corrector, hasAnalysis } from "./corrections.js";
import { dataTabs } from "./data.js";
import { fit, group, newMap, pane, pin, tiles } from "./maps.js";
import { get, go } from "./server.js";
import { sketches } from "./sketch.js";

export default async function (page, { srid, may }, { survey, site, property }) {
  if (!site) return go("data", { table: "sites" });
  const [outcome, about, tools, drawing, values, history] = [card(), h("div"), h("div"), card(), card(), card()];
  const bags = card();
  const place = pane("The place of the site");
  const body = h("div", { class: "pair wide-first" }, column(values, bags, drawing), card(about, place, tools));
  put(page, column(dataTabs(), outcome, body, history));
  const map = newMap(place, srid);
  const layers = group(map);
  const correct = corrector(outcome, may, show);
  const keys = { survey, site }; // and the `revision` at which it was read

  function line(observation, withSamples) {
    const withSite = { ...keys, ...observation };
    const what = `${spoken(observation.property)} ${depthOf(observation)}`.trim();
    return [
      h(observation.property === property ? "mark" : "span", {}, words(observation.property)),
      [
        h("strong", {}, withUnit(observation.shown, observation.unit)),
        observation.lab_method && h("small", {}, observation.lab_method),
      ],
      depthOf(observation),
      observation.visit,
      ...(withSamples ? [analysisOf(observation)] : []),
      may.edit &&
        h(
          "span",
          { class: "links" },
          button("Correct", () => correct.value(withSite), { class: "plain", "aria-label": `Correct ${what}` }),
          button("Delete", () => correct.remove(withSite), { class: "plain", "aria-label": `Delete ${what}` }),
        ),
    ];
  }

  function sampleLine(sample) {
    const action = (verb, work) =>
      button(verb, () => work({ ...keys, ...sample }), {
        class: "plain",
        "aria-label": `${verb} sample ${sample.aliquot}`,
      });
    const tasks = [action("Correct", correct.sample), action("Delete", correct.removeSample)];
    return [
      sample.aliquot,
      depthOf(sample),
      sample.visit,
      sample.storage,
      may.edit && h("span", { class: "links" }, tasks),
    ];
  }

  async function show() {
    const details = await get("site", { survey, site }).catch((error) => ({ error: error.message }));
    if (details.error) {
      put(values, notice("warning", message(details.error)));
      for (const node of [about, tools, bags, drawing, history]) put(node);
      layers.clearLayers();
      return;
    }
    keys.revision = details.revision;
    const { x, y, stratum, outcome: visited, labels, observations, samples } = details;
    const withSamples = observations.some(hasAnalysis);
    put(
      about,
      heading("Place"),
      facts({ Survey: survey, Position: `${x.toFixed(1)}, ${y.toFixed(1)}`, Stratum: stratum, Outcome: visited }),
      facts(Object.fromEntries(Object.entries(labels).map(([name, text]) => [words(name), String(text)]))),
    );
    put(
      tools,
      may.edit && [
        quiet("Drag the pin to move the site."),
        actions(
          button("Move", () => correct.move(keys, x, y)),
          button("Label", () => correct.label(keys)),
          visited && button("Correct the outcome", () => correct.outcome({ ...keys, outcome: visited })),
          button("Delete the site", () => correct.remove(keys)),
        ),
      ],
    );
    put(
      values,
      heading(`Site ${site}`),
      observations.length
        ? table(
            ["Property", "Value", "Depth", "Date", ...(withSamples ? ["Sample"] : []), ""],
            observations.map((observation) => line(observation, withSamples)),
            "brief",
          )
        : quiet("It has no values."),
    );
    put(
      bags,
      samples.length > 0 && [
        heading("Samples"),
        table(["Number", "Depth", "Date", "Storage", ""], samples.map(sampleLine), "brief"),
      ],
    );
    const drawings = sketches(details, drawing.parentElement.clientWidth - 30);
    put(drawing, drawings.length > 0 && [heading("Profile"), drawings]);
    const change = ({ revision, item, before, after, reason, created_at: at, author }) => [
      words(item),
      before && after
        ? [before, " → ", h("strong", {}, after)]
        : `${before ? "Removed" : "Added"}: ${before || after}`.replace(/: stored$/, ""),
      reason,
      [moment(at), h("small", {}, `${author}, revision ${revision}`)],
    ];
    put(history, heading("History"), table(["What", "Change", "Why", "When and who"], details.history.map(change)));
    layers.clearLayers().addLayer(tiles({ product: "sites" }));
    pin(layers, x, y, `Site ${site}`, may.edit && ((east, north) => correct.move(keys, east, north)));
    fit(map, [x - 250, y - 250, x + 250, y + 250]);
  }
  await show();
}
