// A product on a map, with its legend, a second one beside it, and questions about its areas.
import {
  badge,
  box,
  button,
  card,
  choice,
  column,
  field,
  h,
  heading,
  message,
  notes,
  notice,
  options,
  put,
  quiet,
  row,
  short,
  side,
  swatch,
  table,
  tick,
  unique,
  withUnit,
  words,
} from "./dom.js";
import { cellProfile } from "./cell_profile.js";
import { fit, group, newMap, onClick, pane, popup, tiles } from "./maps.js";
import { questioner } from "./question.js";
import { download, downloads, follow, get, here, latestOnly, link, post, reload, remember } from "./server.js";

// These say how wide an error is, so they never share the scale of a map of the values.
const SPREADS = ["sd", "variance"];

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
    applicable &&
      h("small", {}, "Hatched land is too far from the sites, or too unlike them, for the stated accuracy."),
    credits.length > 0 && h("small", {}, `Data: ${credits.join(", ")}`),
  ];
}

function titleOf(reference, { title, description, years, sampled, state, made_on: day }) {
  const about = [
    reference !== "sites" && reference.replace("@", ", version "),
    years !== sampled && `as of ${years}`,
    sampled && `data of ${sampled}`,
    day && `made on ${day}`,
  ];
  return [
    heading(words(title || description || reference)),
    h("small", {}, state && [badge(state), " "], about.filter(Boolean).join(" · ")),
  ];
}

function productOptions(spatial, chosen) {
  const jobOf = ({ name }) => (name.includes("/") ? name.split("/")[0] : "Loaded maps");
  const groupOf = (label) => {
    const names = spatial.filter((product) => jobOf(product) === label).map(({ name }) => name);
    return h("optgroup", { label }, options(names, chosen));
  };
  return [options([["sites", "The sites alone"]], chosen), unique(spatial.map(jobOf)).map(groupOf)];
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

// The map that opens first: the newest mean, or else the newest map of classes.
function usualProduct(spatial) {
  const newest = (layer) =>
    spatial
      .filter(({ name, suffix }) => name.endsWith(`/${layer}${suffix ?? ""}`))
      .sort((first, second) => second.last_run - first.last_run)[0];
  return (newest("mean") ?? newest("class") ?? spatial[0])?.name ?? "sites";
}

// Which of two layers lends its scale to both, if they can share one. A mean takes the wider scale of its limit.
function sharedScale([reference, layer], [beside, besideLayer]) {
  if (!besideLayer || besideLayer.legend.classes || besideLayer.legend.label !== layer.legend.label) return {};
  if (SPREADS.includes(besideLayer.statistic)) return {};
  if (layer.uncertainty.includes(beside)) return { like: beside, legend: besideLayer.legend };
  return { like: reference, legend: layer.legend };
}

function movementInWords({ is_same: isSame, movement }) {
  if (isSame) return "They are the same.";
  if (!movement.compared) return "They differ.";
  const changed = `${short(movement.changed)} of ${short(movement.compared)} values changed`;
  if (movement.largest == null) return `${changed}.`;
  return `${changed}, by ${short(movement.mean_absolute)} on average and ${short(movement.largest)} at most.`;
}

export default async function (page, { products, srid, may }, query) {
  const spatial = products.filter((product) => product.is_spatial);
  if (!query.product) remember({ product: usualProduct(spatial) }, true);
  const choices = h("div");
  const asking = h("div");
  const files = h("div");
  const warning = h("div", { class: "warnings" });
  const answer = card();
  const profile = card();
  const difference = card();
  const views = ["The map", "The map beside it"].map((label) => ({
    title: h("div"),
    place: pane(label, "large"),
    legend: h("div"),
  }));
  const frames = views.map(({ title, place, legend }) => card(title, place, legend));
  put(
    page,
    side(choices, asking, files),
    column(warning, h("div", { class: "pair" }, h("div", { class: "maps" }, frames), answer), profile, difference),
  );
  answer.classList.add("answer");
  const maps = views.map(({ place }) => newMap(place, srid));
  const layers = maps.map(group);
  const question = questioner(maps[0], asking, answer, may.run);
  const latestLayers = latestOnly((references) =>
    Promise.all(references.map((product) => product && get("layer", { product }))),
  );
  const select = (list, chosen, changes) =>
    choice(list, chosen, { onchange: ({ target }) => change(changes(target.value)) });
  let shown = [];
  let profiled; // the layer of means whose depth ranges a click shows

  function change(changes) {
    remember(changes);
    return draw();
  }

  // The depths and years at which the same property was mapped. A switch keeps the other of the two if it can.
  function switches(layer) {
    function switchOf(label, key, orderKey, keptKey) {
      const related = [...(layer.related ?? [])];
      const settingOf = (map) => map[key] ?? "none";
      const settings = unique([...related].sort((first, second) => first[orderKey] - second[orderKey]).map(settingOf));
      const nearness = (map) => 2 * (map[keptKey] === layer[keptKey]) + map.product.startsWith(`${layer.job}/`);
      related.sort((first, second) => nearness(second) - nearness(first));
      const changes = (setting) => ({ product: related.find((map) => settingOf(map) === setting).product, beside: null });
      return settings.length > 1 && field(label, select(settings, settingOf(layer), changes));
    }
    return [switchOf("Depth", "depth", "top_cm", "years"), switchOf("Years", "years", "first_year", "depth")];
  }

  async function regenerate(job, name) {
    await post("regenerate", { job });
    await follow(warning, [job], (jobs, isBusy) => {
      if (isBusy) {
        const [step] = jobs.find((listed) => listed.name === job).progress;
        return put(warning, notice("warning", `Regenerating ${job}: ${step}`));
      }
      remember({ product: name }, true);
      reload();
    });
  }

  async function showDifference(old, current) {
    const comparison = await get("difference", { old, new: current });
    if (shown[0] !== current && shown[1] !== current) return;
    put(
      difference,
      heading(`From ${old} to ${current}`),
      h("p", {}, movementInWords(comparison)),
      notes([...comparison.inputs, ...comparison.parameters, ...comparison.method]),
    );
  }

  // In these, `listed` is the product as the overview lists it, and is missing while the sites alone are shown.
  function showChoices({ name, version, listed, layer, otherVersions }) {
    const { beside, polygons, sites } = here().query;
    const related = (layer.related ?? []).map((map) => map.product).filter((product) => product !== name);
    const besides = unique([...layer.uncertainty, ...otherVersions, ...related, beside].filter(Boolean));
    const outlines = spatial.filter(({ kind }) => kind === "map").map((product) => product.name);
    const onchange = ({ target }) => change({ product: target.value, beside: null, view: null });
    const withSites = box(sites || !listed, { disabled: !listed, onchange: () => change({ sites: withSites.checked }) });
    const toVersion = (number) => ({ product: `${name}@${number}`, beside: null });
    const toBeside = (reference) => ({ beside: reference });
    const toOutlines = (product) => ({ polygons: product, polygon: null });
    put(
      choices,
      field("Map", h("select", { onchange }, productOptions(spatial, name))),
      row(switches(layer), listed && field("Version", select(listed.versions, version, toVersion))),
      besides.length > 0 && field("Beside it", select([["", "Nothing"], ...besides], beside, toBeside)),
      outlines.length > 0 && field("Outlines", select([["", "None"], ...outlines], polygons, toOutlines)),
      tick("Show the sites", withSites),
    );
  }

  function showDownloads({ reference, version, listed, layer: { job } }) {
    const ofReport = () => ({ product: `${job}@${version}`, format: "html", ...question.asked() });
    const report = job && download("Report", "download", ofReport);
    put(
      files,
      listed && [
        heading("Download"),
        h("p", { class: "links" }, downloads(reference, listed), report),
        job && link("job", { name: job }, "Its accuracy and lineage"),
      ],
    );
  }

  function showWarnings({ name, layer }) {
    const isStale = ["stale", "failed"].includes(layer.state);
    const again = may.run && button("Regenerate", () => regenerate(layer.job, name));
    put(
      warning,
      isStale && notice("warning", message(`This map is out of date: ${layer.why}`), " ", again),
      !layer.bounds.length &&
        notice("warning", "Nothing is loaded yet. ", may.edit && link("load", {}, "Load a sheet.")),
    );
  }

  function showLayers({ reference, listed, layer: mainLayer }, besideLayer) {
    const { beside, polygons, sites } = here().query;
    const { like, legend } = sharedScale([reference, mainLayer], [beside, besideLayer]);
    frames[1].hidden = !besideLayer;
    [mainLayer, besideLayer].forEach((layer, index) => {
      layers[index].clearLayers();
      if (!layer) return;
      put(views[index].title, titleOf(shown[index], layer));
      put(views[index].legend, legendOf({ ...layer, legend: legend ?? layer.legend }));
      if (listed) tiles({ product: shown[index], like }).addTo(layers[index]);
      if (layer.applicable) tiles({ product: layer.applicable, hatch: true }, 2).addTo(layers[index]);
      if (polygons) tiles({ product: polygons, outline: 1 }, 2).addTo(layers[index]);
      if (sites || !listed) tiles({ product: "sites" }, 3).addTo(layers[index]);
    });
  }

  function setView(view, bounds) {
    const [x, y, zoom] = view?.split("_").map(Number) ?? [];
    for (const map of maps) map.closePopup().invalidateSize();
    if (view) maps[0].setView([y, x], zoom, { animate: false });
    else fit(maps[0], bounds);
    maps[1].setView(maps[0].getCenter(), maps[0].getZoom(), { animate: false });
    isMoved = false;
  }

  async function draw() {
    const { product, beside, polygons, view } = here().query;
    const [name, wantedVersion] = product.split("@");
    const listed = spatial.find((candidate) => candidate.name === name);
    const version = wantedVersion ?? listed?.latest;
    const reference = listed ? `${name}@${version}` : product;
    const [layer, besideLayer] = await latestLayers([reference, beside]);
    const allVersions = (listed?.versions ?? []).map((number) => `${name}@${number}`);
    const otherVersions = allVersions.filter((other) => other !== reference);
    const chosen = { name, version, reference, listed, layer, otherVersions };
    shown = [reference, beside, ...layer.uncertainty, polygons];
    profiled = layer.has_depths && layer.answers;
    showChoices(chosen);
    showDownloads(chosen);
    showWarnings(chosen);
    showLayers(chosen, besideLayer);
    setView(view, layer.bounds);
    put(difference);
    put(profile);
    await question.about(layer);
    if (otherVersions.includes(beside)) {
      const isOlder = +beside.split("@")[1] < +version;
      await (isOlder ? showDifference(beside, reference) : showDifference(reference, beside));
    }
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
  for (const map of maps)
    onClick(map, async (x, y) => {
      if (question.takes(x, y)) return;
      const names = unique(shown.filter((reference) => reference && reference !== "sites"));
      const { values, sites } = await get("values_at", { x, y, reach: 10 / 2 ** map.getZoom(), products: `${names},` });
      const polygon = values.find(({ of, name }) => of && of === here().query.polygons && name === "id");
      const rows = values.map(({ name, value, unit }) => [name, value == null ? "none" : withUnit(value, unit)]);
      const links = sites.map((near) => h("div", {}, link("site", near, `Site ${near.site} (${near.survey})`)));
      const place = `${x.toFixed(0)}, ${y.toFixed(0)}`;
      popup(map, x, y, h("div", {}, quiet(place), rows.length > 0 && table([], rows), links));
      put(profile, profiled && cellProfile(place, await get("profile_at", { product: profiled, x, y })));
      if (polygon) await question.choose(String(polygon.value));
    });
  await draw();
}
