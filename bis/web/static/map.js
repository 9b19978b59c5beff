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
import { fit, group, newMap, onClick, pane, popup, tiles } from "./maps.js";
import { questioner } from "./question.js";
import { download, downloads, follow, get, here, latestOnly, link, post, reload, remember } from "./server.js";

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

function titleOf(reference, { description, depth, years, state, made_on: day }) {
  const about = [
    reference !== "sites" && reference.replace("@", ", version "),
    years && `data of ${years}`,
    day && `made on ${day}`,
  ];
  const title = words(description || reference) + (depth && !description.includes(depth) ? `, ${depth}` : "");
  return [heading(title), h("small", {}, state && [badge(state), " "], about.filter(Boolean).join(" · "))];
}

function productOptions(spatial, chosen) {
  const jobOf = ({ name }) => (name.includes("/") ? name.split("/")[0] : "Loaded maps");
  const groupOf = (label) =>
    h(
      "optgroup",
      { label },
      options(
        spatial.filter((each) => jobOf(each) === label).map(({ name }) => name),
        chosen,
      ),
    );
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

export default async function (page, { products, srid, may }, query) {
  const spatial = products.filter((each) => each.is_spatial);
  const newest = (kind) =>
    spatial.filter(({ name }) => name.includes(kind)).sort((one, other) => other.last_run - one.last_run)[0];
  const usual = newest("/mean") ?? newest("/class") ?? spatial[0];
  if (!query.product) remember({ product: usual?.name ?? "sites" }, true);
  const [choices, asking, files, warning, answer, difference] = [
    h("div"),
    h("div"),
    h("div"),
    h("div", { class: "warnings" }),
    card(),
    card(),
  ];
  const views = ["The map", "The map beside it"].map((label) => ({
    title: h("div"),
    place: pane(label, "large"),
    legend: h("div"),
  }));
  const frames = views.map(({ title, place, legend }) => card(title, place, legend));
  put(
    page,
    side(choices, asking, files),
    column(warning, h("div", { class: "pair" }, h("div", { class: "maps" }, frames), answer), difference),
  );
  answer.classList.add("answer");
  const maps = views.map(({ place }) => newMap(place, srid));
  const layers = maps.map(group);
  const question = questioner(maps[0], asking, answer);
  const latestLayers = latestOnly((references) =>
    Promise.all(references.map((product) => product && get("layer", { product }))),
  );
  const select = (list, chosen, changes) =>
    choice(list, chosen, { onchange: ({ target }) => change(changes(target.value)) });
  const change = (changes) => (remember(changes), draw());
  let shown = [];

  // The depths and years at which the same property was mapped. A switch keeps the other of the two if it can.
  function switches({ related = [], depth, years, job }) {
    const one = (key, label, other, now) => {
      const values = unique(related.map((each) => each[key] ?? "none")).sort((a, b) => parseFloat(a) - parseFloat(b));
      const nearness = (each) => 2 * (each[other] === { depth, years }[other]) + each.product.startsWith(`${job}/`);
      const best = (value) =>
        related.filter((each) => (each[key] ?? "none") === value).sort((a, b) => nearness(b) - nearness(a))[0];
      return (
        values.length > 1 &&
        field(
          label,
          select(values, now ?? "none", (value) => ({ product: best(value).product, beside: null })),
        )
      );
    };
    return [one("depth", "Depth", "years", depth), one("years", "Years", "depth", years)];
  }

  async function regenerate(job, name) {
    await post("regenerate", { job });
    await follow(warning, [job], (jobs, isBusy) => {
      if (isBusy)
        return put(
          warning,
          notice("warning", `Regenerating ${job}: ${jobs.find((each) => each.name === job).progress[0]}`),
        );
      remember({ product: name }, true);
      reload();
    });
  }

  async function showDifference(old, current) {
    const { is_same: isSame, inputs, parameters, method, movement } = await get("difference", { old, new: current });
    if (shown[0] !== current && shown[1] !== current) return;
    const sizes =
      movement.largest != null &&
      `, by ${short(movement.mean_absolute)} on average and ${short(movement.largest)} at most`;
    const moved = isSame
      ? "They are the same."
      : movement.compared
        ? `${short(movement.changed)} of ${short(movement.compared)} values changed${sizes || ""}.`
        : "They differ.";
    put(
      difference,
      heading(`From ${old} to ${current}`),
      h("p", {}, moved),
      notes([...inputs, ...parameters, ...method]),
    );
  }

  async function draw() {
    const { product, beside, polygons, sites, view } = here().query;
    const [name, wanted] = product.split("@");
    const own = spatial.find((each) => each.name === name);
    const version = wanted ?? own?.latest;
    const reference = own ? `${name}@${version}` : product;
    const [about, second] = await latestLayers([reference, beside]);
    shown = [reference, beside, ...about.uncertainty, polygons];
    const others = (own?.versions ?? []).map((each) => `${name}@${each}`).filter((each) => each !== reference);
    const related = (about.related ?? []).map((each) => each.product).filter((each) => each !== name);
    const besides = unique([...about.uncertainty, ...others, ...related, beside].filter(Boolean));
    const outlines = spatial.filter((each) => each.kind === "map").map((each) => each.name);
    const onchange = ({ target }) => change({ product: target.value, beside: null, view: null });
    const withSites = box(sites || !own, { disabled: !own, onchange: () => change({ sites: withSites.checked }) });
    put(
      choices,
      field("Map", h("select", { onchange }, productOptions(spatial, name))),
      row(
        switches(about),
        own &&
          field(
            "Version",
            select(own.versions, version, (each) => ({ product: `${name}@${each}`, beside: null })),
          ),
      ),
      besides.length > 0 &&
        field(
          "Beside it",
          select([["", "Nothing"], ...besides], beside, (each) => ({ beside: each })),
        ),
      outlines.length > 0 &&
        field(
          "Outlines",
          select([["", "None"], ...outlines], polygons, (each) => ({ polygons: each, polygon: null })),
        ),
      tick("Show the sites", withSites),
    );
    put(
      files,
      own && [
        heading("Download"),
        h(
          "p",
          { class: "links" },
          downloads(reference, own),
          about.job && download("Report", "download", { product: `${about.job}@${version}`, format: "html" }),
        ),
        about.job && link("job", { name: about.job }, "Its accuracy and lineage"),
      ],
    );
    const isStale = ["stale", "failed"].includes(about.state);
    put(
      warning,
      isStale &&
        notice(
          "warning",
          message(`This map is out of date: ${about.why}`),
          " ",
          may.run && button("Regenerate", () => regenerate(about.job, name)),
        ),
      !about.bounds.length &&
        notice("warning", "Nothing is loaded yet. ", may.edit && link("load", {}, "Load a sheet.")),
    );

    const isAlike =
      second &&
      !second.legend.classes &&
      second.legend.label === about.legend.label &&
      !/(_sd|\/sd|variance)/.test(beside);
    // A mean that stands beside one of its limits takes their wider scale.
    const [like, legend] = !isAlike
      ? []
      : about.uncertainty.includes(beside)
        ? [beside, second.legend]
        : [reference, about.legend];
    frames[1].hidden = !second;
    [about, second].forEach((layer, index) => {
      layers[index].clearLayers();
      if (!layer) return;
      put(views[index].title, titleOf(shown[index], layer));
      put(views[index].legend, legendOf({ ...layer, ...(legend && { legend }) }));
      if (own) tiles({ product: shown[index], like }).addTo(layers[index]);
      if (layer.applicable) tiles({ product: layer.applicable, hatch: true }, 2).addTo(layers[index]);
      if (polygons) tiles({ product: polygons, outline: 1 }, 2).addTo(layers[index]);
      if (withSites.checked) tiles({ product: "sites" }, 3).addTo(layers[index]);
    });
    const [x, y, zoom] = view?.split("_").map(Number) ?? [];
    for (const map of maps) map.closePopup().invalidateSize();
    if (view) maps[0].setView([y, x], zoom, { animate: false });
    else fit(maps[0], about.bounds);
    maps[1].setView(maps[0].getCenter(), maps[0].getZoom(), { animate: false });
    isMoved = false;
    put(difference);
    await question.about(about);
    if (others.includes(beside))
      await showDifference(...[beside, reference].sort((a, b) => a.split("@")[1] - b.split("@")[1]));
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
      const names = unique(shown.filter((each) => each && each !== "sites"));
      const { values, sites } = await get("values_at", { x, y, reach: 10 / 2 ** map.getZoom(), products: `${names},` });
      const polygon = values.find((each) => each.of === here().query.polygons && each.of && each.name === "id");
      const rows = values.map(({ name, value, unit }) => [name, value == null ? "none" : withUnit(value, unit)]);
      const links = sites.map((each) => h("div", {}, link("site", each, `Site ${each.site} (${each.survey})`)));
      popup(
        map,
        x,
        y,
        h("div", {}, quiet(`${x.toFixed(0)}, ${y.toFixed(0)}`), rows.length > 0 && table([], rows), links),
      );
      if (polygon) await question.choose(String(polygon.value));
    });
  await draw();
}
