// A product with its legend and uncertainty, sites and polygons over it, and a second one beside it.
import { leaflet as L } from "./leaflet.js";
import {
  choice,
  downloads,
  field,
  fit,
  get,
  guarded,
  h,
  link,
  newMap,
  put,
  short,
  table,
  tick,
  tiles,
  words,
} from "./common.js";

function legend({ description, credits, legend: { label, low, high, colours, classes } }) {
  const swatch = (name, index) =>
    h("div", {}, h("span", { class: "swatch", css: { background: colours[index] } }), name);
  const ramp = [
    h("div", { class: "ramp", css: { background: `linear-gradient(to right, ${colours})` } }),
    h("div", { class: "ends" }, h("span", {}, short(low)), h("span", {}, label), h("span", {}, short(high))),
  ];
  const data = credits.length > 0 && h("small", {}, `Data: ${credits.join(", ")}`);
  return [h("h3", {}, words(description || "Legend")), classes ? classes.map(swatch) : ramp, data];
}

export default async function (main, { products, srid }, query) {
  const spatial = products.filter((each) => each.is_spatial);
  const usual = spatial.find((each) => each.name.endsWith("/mean")) ?? spatial[0];
  const [name, version] = (query.product ?? usual?.name ?? "").split("@");
  const product = choice([["", "None"], ...spatial.map((each) => each.name)], name, { onchange: () => draw(true) });
  const versions = choice([], "", { onchange: () => draw() });
  const beside = choice([], "", { onchange: () => draw() });
  const polygons = choice(
    [["", "None"], ...spatial.filter((each) => each.kind === "map").map((each) => each.name)],
    "",
    { onchange: () => draw() },
  );
  const sites = h("input", { type: "checkbox", checked: !name, onchange: () => draw() });
  const [legends, panes] = [h("div"), [h("div", { class: "map" }), h("div", { class: "map" })]];
  put(
    main,
    h(
      "aside",
      { class: "card" },
      field("Product", product),
      field("Version", versions),
      field("Compare with", beside),
      field("Overlay polygons", polygons),
      tick("Sites", sites),
      legends,
    ),
    h("section", {}, h("div", { class: "row" }, panes)),
  );
  const maps = panes.map((pane) => newMap(pane, srid));
  const layers = maps.map((map) => L.layerGroup().addTo(map));
  let asked = [];

  maps.forEach((map, index) => {
    const other = maps[1 - index];
    map.on("move", () => {
      const moved = other.getZoom() !== map.getZoom() || other.getCenter().distanceTo(map.getCenter()) > 0;
      if (moved && !other.following && (index === 0 || beside.value)) {
        map.following = true;
        other.setView(map.getCenter(), map.getZoom(), { animate: false });
        map.following = false;
      }
    });
    map.on(
      "click",
      guarded(async ({ latlng }) => {
        const found = await get("values_at", {
          x: latlng.lng,
          y: latlng.lat,
          reach: 10 / 2 ** map.getZoom(),
          products: asked,
        });
        const rows = found.values.map(({ name, value, unit }) => [
          name,
          value == null ? "none" : `${short(value)} ${unit && unit !== "1" ? unit : ""}`,
        ]);
        const content = h(
          "div",
          {},
          h("small", {}, `${latlng.lng.toFixed(0)}, ${latlng.lat.toFixed(0)}`),
          table([], rows),
          found.sites.map((each) => h("div", {}, link("site", each, `Site ${each.site} (${each.survey})`))),
        );
        L.popup({ minWidth: 200 }).setLatLng(latlng).setContent(content).openOn(map);
      }),
    );
  });

  async function draw(isNew, wanted) {
    const own = spatial.find((each) => each.name === product.value);
    if (isNew)
      put(
        versions,
        (own?.versions ?? []).map((each) => h("option", { selected: each === +(wanted ?? own.latest) }, String(each))),
      );
    const reference = own ? `${own.name}@${versions.value}` : "sites";
    const about = await get("layer", { product: reference });
    const others = (own?.versions ?? []).map((each) => `${own.name}@${each}`).filter((each) => each !== reference);
    put(beside, [...choice([["", "Nothing"], ...about.uncertainty, ...others], isNew ? "" : beside.value).children]);
    const second = beside.value && (await get("layer", { product: beside.value }));
    const sameScale =
      second && second.legend.label === about.legend.label && !/(_sd|\/sd|variance)@/.test(beside.value);
    panes[1].hidden = !second;
    asked = [...new Set([own && reference, ...about.uncertainty, beside.value, polygons.value].filter(Boolean))];
    layers.forEach((group, index) => {
      group.clearLayers();
      maps[index].invalidateSize();
      if (index && !second) return;
      if (own)
        tiles(index ? { product: beside.value, ...(sameScale && { like: reference }) } : { product: reference }).addTo(
          group,
        );
      if (polygons.value) tiles({ product: polygons.value, outline: 1 }, 2).addTo(group);
      if (sites.checked) tiles({ product: "sites" }, 3).addTo(group);
    });
    if (isNew) fit(maps[0], about.bounds);
    maps[1].setView(maps[0].getCenter(), maps[0].getZoom(), { animate: false });
    put(
      legends,
      own && legend(about),
      second && (sameScale ? h("small", {}, `On the right, on the same scale: ${beside.value}`) : legend(second)),
      own
        ? h("p", {}, "Download: ", downloads(reference, own.kind, true))
        : !about.bounds.length && h("p", {}, "Nothing is loaded yet. ", link("load", {}, "Load a sheet.")),
      h("small", {}, "Click the map to see the values at a place."),
    );
  }
  await draw(true, version);
}
