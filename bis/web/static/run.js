// Make a map: draw an area, fill in a form built from the method's keys, follow the run, and download the result.
import { leaflet as L } from "./leaflet.js";
import {
  address,
  card,
  choice,
  downloads,
  field,
  fit,
  get,
  h,
  link,
  newMap,
  post,
  put,
  table,
  tick,
  tiles,
  upload,
  words,
} from "./common.js";

const EVERYDAY = {
  sample: ["area", "guide", "strata", "count", "min_distance", "buffer"],
  local_adaptation: ["area", "surveys", "depth"],
};
const TITLES = { sample: "Sampling plan", local_adaptation: "Adapt a map to local samples" };

// Converts what was typed to the type that the key takes. A table is typed as JSON.
function typed(text, form) {
  const one = (part) => (/number|integer/.test(form) && part.trim() !== "" && !isNaN(part) ? +part : part.trim());
  if (/^[[{]/.test(text) || (form === "true, false" && text)) return JSON.parse(text);
  return form.startsWith("list") || (form.includes("list") && text.includes(","))
    ? text.split(",").map(one)
    : one(text);
}

export default async function (main, { products, properties, surveys, srid }, query) {
  const chosen = query.method ?? "sample";
  const [names, { about, keys }] = await Promise.all([get("methods"), get("form", { method: chosen })]);
  const method = choice(
    [...Object.entries(TITLES), ...names.filter((each) => !TITLES[each]).map((each) => [each, words(each)])],
    chosen,
    { onchange: () => (location.hash = `run?method=${method.value}`) },
  );
  const [name, replace] = [
    h("input", { value: `${chosen}_${new Date().toISOString().slice(0, 10)}` }),
    h("input", { type: "checkbox" }),
  ];
  const inputs = new Map();
  const line = (key) => {
    const options =
      key.form === "true, false" ? ["true", "false"] : /^("\w+"(, |$))+$/.test(key.form) && JSON.parse(`[${key.form}]`);
    const list =
      key.path[0] === "property"
        ? "properties"
        : key.path[0].startsWith("survey")
          ? "surveys"
          : key.form.includes("text") && "products";
    const input = options
      ? choice([
          ["", key.default == null ? "" : `${key.default} (default)`],
          ...options.map((each) => [each, each.replaceAll("_", " ")]),
        ])
      : h("input", { list, placeholder: key.default });
    input.name = key.path.join(".");
    inputs.set(input.name, [key, input]);
    return field(words(key.path.join(" ")), input, key.description.replaceAll("`", ""));
  };
  const isEveryday = (key) =>
    key.required || (EVERYDAY[chosen] ?? ["covariates", "surveys", "depth"]).includes(key.path.join("."));
  const plain = keys.filter((key) => !key.is_table);
  const lists = { products, properties, surveys };
  const [pane, result, tools] = [h("div", { class: "map small" }), card(), card()];
  put(
    main,
    h(
      "aside",
      { class: "card" },
      field("What to make", method, about),
      field("Name", name),
      plain.filter(isEveryday).map(line),
      h("details", {}, h("summary", {}, "More options"), plain.filter((key) => !isEveryday(key)).map(line)),
      Object.entries(lists).map(([id, rows]) =>
        h(
          "datalist",
          { id },
          rows.map((each) => h("option", { value: each.name })),
        ),
      ),
      tick("Replace a job of this name", replace),
      h("button", { class: "primary", onclick: start }, "Run"),
    ),
    h("section", {}, result, tools, pane),
  );

  const map = newMap(pane, srid);
  const rasters = products.filter((each) => each.kind === "raster").map((each) => each.name);
  const backdrop = rasters.find((name) => !name.includes("/")) ?? rasters[0] ?? "sites"; // a loaded one shows the lie of the land
  tiles({ product: backdrop }).addTo(map);
  fit(map, (await get("layer", { product: backdrop })).bounds);
  const [area, drawn, style] = [
    inputs.get("area")?.[1],
    L.layerGroup().addTo(map),
    { color: "#d7301f", fillOpacity: 0.1, interactive: false },
  ];
  let corners = [];
  const clear = () => ((corners = []), drawn.clearLayers(), (area.value = ""));
  async function take({
    target: {
      files: [file],
    },
  }) {
    if (!file) return;
    if (/\.tiff?$/i.test(file.name)) {
      const product = file.name
        .replace(/\.\w+$/, "")
        .replace(/[^\w.-]/g, "_")
        .slice(0, 40);
      await post("load_raster", { file: await upload(file), name: product });
      (inputs.get("guide") ?? inputs.get("map"))[1].value = product;
      tiles({ product }).addTo(map);
      return fit(map, (await get("layer", { product })).bounds);
    }
    const { wkt, shape } = await post("outline", { file: await upload(file) });
    clear();
    area.value = wkt;
    map.fitBounds(L.geoJSON(shape, style).addTo(drawn).getBounds());
  }
  if (area) {
    put(
      tools,
      h(
        "p",
        {},
        "Click the corners of the area on the map, or upload it. ",
        h("button", { onclick: clear }, "Clear the area"),
      ),
      field("Upload an area (GeoPackage, GeoJSON) or a raster (GeoTIFF)", h("input", { type: "file", onchange: take })),
    );
    map.doubleClickZoom.disable();
    map.on("click", ({ latlng }) => {
      corners.push(latlng);
      drawn.clearLayers().addLayer(L.polygon(corners, style));
      corners.forEach((corner) => L.circleMarker(corner, { ...style, radius: 3 }).addTo(drawn));
      if (corners.length > 2)
        area.value = `POLYGON ((${[...corners, corners[0]].map(({ lng, lat }) => `${lng.toFixed(1)} ${lat.toFixed(1)}`)}))`;
    });
  }

  async function start() {
    const job = { name: name.value, method: chosen };
    for (const [{ path, form }, { value }] of inputs.values()) {
      if (value)
        path.slice(0, -1).reduce((inner, key) => (inner[key] ??= {}), job)[path.at(-1)] =
          path[0] === "area" ? value : typed(value, form);
    }
    await post("run", { job, replace: replace.checked });
    scrollTo(0, 0);
    let found;
    while (main.isConnected && (found = (await get("jobs")).find((each) => each.name === job.name)).progress) {
      put(result, h("h2", {}, found.progress[0]), h("progress", { max: 100, value: found.progress[1] || null }));
      await new Promise((done) => setTimeout(done, 500));
    }
    if (!main.isConnected) return;
    if (found.state !== "current") return put(result, h("p", { class: "error" }, found.why ?? "The job did not run."));
    const made = (await get("overview")).products.filter((each) => found.products[each.name]);
    const first = (chosen === "sample" ? ["points"] : ["mean", "regression", "prediction"])
      .map((each) => `${job.name}/${each}`)
      .find((each) => found.products[each]);
    put(
      result,
      h("h2", {}, `${job.name} is ready`),
      found.notes.map((note) => h("p", {}, note)),
      first &&
        h("img", {
          class: "picture",
          alt: first,
          src: address("download", { product: `${first}@${found.version}`, format: "png" }),
        }),
      table(
        [],
        made.map((each) => [
          each.is_spatial ? link("map", { product: each.name }, each.name) : each.name,
          downloads(each.name, each.kind, each.is_spatial),
        ]),
      ),
    );
  }
}
