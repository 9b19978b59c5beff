// A product on a map, with its legend, a second one beside it, and questions about its areas.
import { fullNameOf, jobOf, layerOf, mapsOf, nameOf } from "./catalogue.js";
import { cellProfile } from "./cell_profile.js";
import {
  badge,
  button,
  card,
  column,
  h,
  heading,
  message,
  notes,
  notice,
  put,
  quiet,
  short,
  swatch,
  table,
  unique,
  withUnit,
  words,
} from "./dom.js";
import { mapChoices } from "./map_choices.js";
import { fit, group, newMap, onClick, pane, ring, tiles } from "./maps.js";
import { questioner } from "./question.js";
import { download, downloads, follow, get, here, latestOnly, link, post, reload, remember } from "./server.js";

// These are all values of the property itself, so one scale suits them.
const VALUES = [null, "mean", "p05", "p50", "p95", "prediction"];

function legendOf({ credits, applicable, legend: { label, low, high, colours, classes, clipped } }) {
  const ramp = [
    h("div", { class: "ramp", css: { background: `linear-gradient(to right, ${colours})` } }),
    h(
      "div",
      { class: "ends" },
      h("span", {}, clipped[0] && "≤ ", short(+low.toPrecision(3))),
      h("span", {}, label),
      h("span", {}, clipped[1] && "≥ ", short(+high.toPrecision(3))),
    ),
  ];
  const keys = classes?.map((name, index) => h("span", {}, swatch(colours[index]), name));
  return [
    classes ? h("div", { class: "keys" }, keys) : ramp,
    h(
      "small",
      {},
      applicable && "Hatched land is too far from the sites, or too unlike them, for the stated accuracy. ",
      credits.length > 0 && `Data: ${credits.join(", ")}`,
    ),
  ];
}

function titleOf({ product, version, layer: { years, sampled, state, made_on: day } }) {
  const about = [
    product && [jobOf(product), `version ${version}`].filter(Boolean).join(", "),
    years !== sampled && `as of ${years}`,
    sampled && `data of ${sampled}`,
    day && `made on ${day}`,
  ];
  return [
    heading(product ? nameOf(product) : "The sites"),
    h("small", {}, state && [badge(state), " "], about.filter(Boolean).join(" · ")),
  ];
}

// Keeps two maps on the same view.
function tie(maps) {
  let isFollowing = false;
  maps.forEach((map, index) =>
    map.on("move", () => {
      if (isFollowing || !maps[1].getContainer().offsetParent) return;
      isFollowing = true;
      maps[1 - index].setView(map.getCenter(), map.getZoom(), { animate: false });
      isFollowing = false;
    }),
  );
}

// The map that opens first: the newest that was made of a property, or else any.
function usualProduct(maps) {
  const mains = maps.map(({ main }) => main).sort((first, second) => second.last_run - first.last_run);
  return (mains.find(({ name, suffix }) => new RegExp(`/(mean|class)${suffix ?? ""}$`).test(name)) ?? mains[0])?.name;
}

function canShareScale(layer, other) {
  const kindOf = ({ statistic }) => (VALUES.includes(statistic) ? "values" : statistic);
  const isOfOneProperty = !layer.property || !other.property || layer.property === other.property;
  const areRamps = !layer.legend.classes && !other.legend.classes;
  return areRamps && isOfOneProperty && layer.legend.label === other.legend.label && kindOf(layer) === kindOf(other);
}

function movementInWords({ is_same: isSame, movement }) {
  if (isSame) return "They are the same.";
  if (!movement.compared) return "They differ.";
  const changed = `${short(movement.changed)} of ${short(movement.compared)} values changed`;
  if (movement.largest == null) return `${changed}.`;
  return `${changed}, by ${short(movement.mean_absolute)} on average and ${short(movement.largest)} at most.`;
}

export default async function (page, { products, srid, may }, query) {
  const entries = mapsOf(products);
  const listed = (reference) => products.find(({ name }) => name === reference.split("@")[0]);
  if (!query.product) remember({ product: usualProduct(entries) ?? "sites" }, true);
  const choices = h("div", { class: "card choices" });
  const warning = h("div", { class: "warnings" });
  const [readout, answer, asking, difference, files] = [card(), card(), card(), card(), card()];
  const views = ["The map", "The map beside it"].map((label) => ({
    title: h("div", { class: "title" }),
    place: pane(label, "large"),
    legend: h("div"),
  }));
  const frames = views.map(({ title, place, legend }) => card(title, place, legend));
  const panel = h("div", { class: "column panel" }, answer, readout, difference, asking, files);
  put(page, column(choices, warning, h("div", { class: "pair" }, h("div", { class: "maps" }, frames), panel)));
  const maps = views.map(({ place }) => newMap(place, srid));
  const [layers, marks] = [maps.map(group), maps.map(group)];
  const question = questioner(maps, asking, answer, may.run);
  // The map, and any beside it: each with its `reference`, `product`, `version` and `layer`.
  let shown = [];

  const latestShown = latestOnly(async (references) => {
    async function look(asked) {
      const product = listed(asked);
      const version = asked.split("@")[1] ?? product?.versions[0];
      const reference = product ? `${product.name}@${version}` : asked;
      return { reference, product, version, layer: await get("layer", { product: reference }) };
    }
    const both = await Promise.all(references.filter(Boolean).map(look));
    const like =
      both.length > 1 && canShareScale(both[0].layer, both[1].layer) && both.map(({ reference }) => reference);
    const legend = like && (await get("legend", { like }));
    return both.map((one) => (like ? { ...one, like, layer: { ...one.layer, legend } } : one));
  });

  function change(changes) {
    remember(changes);
    return draw();
  }

  async function regenerate(job, name) {
    await post("regenerate", { job });
    await follow(warning, [job], (jobs, isBusy) => {
      if (isBusy) {
        const [step] = jobs.find((listedJob) => listedJob.name === job).progress;
        return put(warning, notice("warning", `Regenerating ${job}: ${step}`));
      }
      remember({ product: name }, true);
      reload();
    });
  }

  async function showDifference() {
    const compared = shown;
    const [old, current] = [...shown].sort((first, second) => first.version - second.version);
    const comparison = await get("difference", { old: old.reference, new: current.reference });
    if (shown !== compared) return;
    put(
      difference,
      heading(`From version ${old.version} to ${current.version}`),
      h("p", {}, movementInWords(comparison)),
      notes([...comparison.inputs, ...comparison.parameters, ...comparison.method]),
    );
  }

  function showDownloads({ reference, version, product, layer: { job } }) {
    const ofReport = () => ({ product: `${job}@${version}`, format: "html", ...question.asked() });
    const report = job && download("Report", "download", ofReport);
    put(
      files,
      product && [
        heading("Download"),
        h("p", { class: "links" }, downloads(reference, product), report),
        job && link("job", { name: job, version }, "Its accuracy and lineage"),
      ],
    );
  }

  function showWarnings({ product, version, layer }) {
    const isStale = ["stale", "failed"].includes(layer.state);
    const again = may.run && button("Regenerate", () => regenerate(layer.job, product.name));
    put(
      warning,
      isStale && notice("warning", message(`This map is out of date: ${layer.why}`), " ", again),
      product &&
        !product.latest &&
        notice("warning", `The latest version lacks this layer. This is version ${version}.`),
      !layer.bounds.length &&
        notice("warning", "Nothing is loaded yet. ", may.edit && link("load", {}, "Load a sheet.")),
    );
  }

  function showLayers() {
    const { polygons, sites } = here().query;
    frames[1].hidden = shown.length < 2;
    for (const drawn of [...layers, ...marks]) drawn.clearLayers();
    shown.forEach(({ reference, product, layer, like }, index) => {
      put(views[index].title, titleOf(shown[index]));
      put(views[index].legend, legendOf(layer));
      if (product) tiles({ product: reference, like }).addTo(layers[index]);
      if (layer.applicable) tiles({ product: layer.applicable, hatch: true }, 2).addTo(layers[index]);
      if (polygons) tiles({ product: polygons, outline: 1 }, 2).addTo(layers[index]);
      if (sites || !product) tiles({ product: "sites" }, 3).addTo(layers[index]);
    });
  }

  function setView(view, bounds) {
    const [x, y, zoom] = view?.split("_").map(Number) ?? [];
    for (const map of maps) map.invalidateSize();
    if (view) maps[0].setView([y, x], zoom, { animate: false });
    else fit(maps[0], bounds);
    maps[1].setView(maps[0].getCenter(), maps[0].getZoom(), { animate: false });
    isMoved = false;
  }

  // What tells the map beside it from the main one.
  function otherName({ product, version }) {
    const { product: main } = shown[0];
    if (product === main) return `Version ${version}`;
    return jobOf(product) && jobOf(product) === jobOf(main) && product.suffix === main.suffix
      ? words(layerOf(product))
      : nameOf(product);
  }

  async function draw() {
    const { product, beside, view } = here().query;
    shown = await latestShown([product, beside]);
    const [main, other] = shown;
    put(choices, mapChoices(entries, main, change));
    showDownloads(main);
    showWarnings(main);
    showLayers();
    setView(view, main.layer.bounds);
    put(difference);
    put(readout, quiet("Click the map for its values at a place."));
    const nameOfAnswers = ({ layer: { answers } }) =>
      `${fullNameOf(listed(answers))}, version ${answers.split("@")[1]}`;
    await question.about(shown.map((one) => ({ ...one.layer, name: one.layer.answers && nameOfAnswers(one) })));
    if (other && other.product === main.product) await showDifference();
  }

  const latestValues = latestOnly((asked) => get("values_at", asked));
  async function showPlace(x, y, reach) {
    const [main, other] = shown;
    const { polygons } = here().query;
    for (const drawn of marks) ring(drawn.clearLayers(), x, y);
    const references = unique([main.reference, ...main.layer.uncertainty, other?.reference, polygons]);
    const asked = references.filter((reference) => reference && reference !== "sites");
    const { values, sites } = await latestValues({ x, y, reach, products: `${asked},` });
    function labelOf(reference) {
      if (reference === main.reference) return jobOf(main.product) ? words(layerOf(main.product)) : "Value";
      return otherName({ product: listed(reference), version: reference.split("@")[1] });
    }
    const rows = values.map(({ of, name, value, unit }) => [
      of ? words(name) : labelOf(name),
      h("strong", {}, value == null ? "none" : withUnit(value, unit)),
    ]);
    const profile = main.layer.has_depths && (await get("profile_at", { product: main.layer.answers, x, y }));
    put(
      readout,
      heading(`At ${x.toFixed(0)}, ${y.toFixed(0)}`),
      rows.length > 0 && table([], rows, "narrow"),
      sites.map((near) => h("div", {}, link("site", near, `Site ${near.site} (${near.survey})`))),
      profile && cellProfile(profile),
    );
    const polygon = values.find(({ of, name }) => of && of === polygons && name === "id");
    if (polygon) await question.choose(String(polygon.value));
  }

  // Only the user's own moves go into the address, so that a link without them suits any screen.
  let isMoved = false;
  for (const { place } of views)
    for (const type of ["pointerdown", "wheel", "keydown"]) place.addEventListener(type, () => (isMoved = true), true);
  maps[0].on("moveend", () => {
    const { lng, lat } = maps[0].getCenter();
    if (isMoved && page.isConnected)
      remember({ view: [lng.toFixed(1), lat.toFixed(1), maps[0].getZoom()].join("_") }, true);
  });
  tie(maps);
  for (const map of maps) onClick(map, (x, y) => question.takes(x, y) || showPlace(x, y, 10 / 2 ** map.getZoom()));
  await draw().catch((error) => {
    // A link to a map that is gone still leads to the others.
    put(choices, mapChoices(entries, { layer: {} }, change));
    frames[1].hidden = true;
    throw error;
  });
}
