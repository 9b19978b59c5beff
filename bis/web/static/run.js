// Make something: a map, a stock, a change, a sample, a map from a legend, or what any other method gives.
import {
  button,
  card,
  column,
  field,
  h,
  heading,
  message,
  notice,
  options,
  put,
  quiet,
  side,
  slug,
  tabs,
} from "./dom.js";
import { fit, group, newMap, onClick, outline, pane, sketchArea, tiles } from "./maps.js";
import { methodForm } from "./method_form.js";
import { METHODS, hasTitle, titleOfMethod } from "./method_titles.js";
import { freeName, quickMapForm } from "./quick_map.js";
import { get, go, link, post, upload } from "./server.js";

// A goal without a `method` has a form of `bis map`. `instead` are methods that serve a like end.
const GOALS = {
  map: {
    title: "A map",
    about: "The most accurate map that the data allows, with its limits. Whatever you leave open is chosen for you.",
    instead: ["local_adaptation", "two_step", "texture"],
  },
  stock: {
    title: "A carbon stock",
    about: "Tonnes of carbon per hectare and in all, by default of the top 30 cm. Missing densities are estimated.",
    instead: ["stock", "baseline"],
  },
  change: {
    title: "A change",
    about: "Maps of two years in which a property was sampled, and of its change between them.",
    instead: ["stock_change"],
  },
  sample: {
    title: "A sample",
    method: "sample",
    about: "Points to visit: drawn at random for an estimate, or spread and directed for a map.",
    instead: ["sample_size"],
  },
  legend: {
    title: "A map from a legend",
    method: "map_units",
    about: "A property from the typical values of a soil map's units. The map must have been loaded with its legend.",
    instead: ["area_to_point"],
  },
  other: { title: "Something else" },
};

// Lets the user give the form's `area` by clicking its corners or with a file, and its raster with a GeoTIFF.
function areaTools(map, { area, guide, map: large }) {
  const drawn = group(map);
  let corners = [];
  function clear() {
    corners = [];
    drawn.clearLayers();
    area.set("");
  }
  onClick(map, (x, y) => {
    corners.push([x, y]);
    sketchArea(drawn, corners);
    const ring = [...corners, corners[0]].map((corner) => corner.map((metres) => metres.toFixed(1)).join(" "));
    if (corners.length > 2) area.set(`POLYGON ((${ring}))`);
  });
  async function onchange({ target }) {
    const [file] = target.files;
    if (!file) return;
    if (/\.tiff?$/i.test(file.name)) {
      const product = slug(file.name.replace(/\.\w+$/, ""));
      await post("load_raster", { file: await upload(file), name: product });
      (guide ?? large ?? area).set(product);
      tiles({ product }).addTo(map);
      return fit(map, (await get("layer", { product })).bounds);
    }
    const { wkt, shape } = await post("outline", { file: await upload(file) });
    clear();
    area.set(wkt);
    map.fitBounds(outline(shape).addTo(drawn).getBounds());
  }
  return [
    heading("The area"),
    h("p", {}, "Choose a loaded map under Area, or click its corners on the map. ", button("Clear the area", clear)),
    field("Or upload an area, or a raster", h("input", { type: "file", onchange })),
  ];
}

async function methodChoice(method) {
  const names = await get("methods");
  const lists = Object.entries(METHODS).map(([subject, titles]) => [subject, Object.keys(titles)]);
  lists.push(["Your own", names.filter((name) => !hasTitle(name))]);
  const optionGroup = ([label, methods]) =>
    methods.length > 0 &&
    h(
      "optgroup",
      { label },
      options(
        methods.map((name) => [name, titleOfMethod(name)]),
        method,
      ),
    );
  const onchange = ({ target }) => go("run", { goal: "other", method: target.value });
  return field("What to make", h("select", { onchange }, options([["", "Choose…"]]), lists.map(optionGroup)));
}

async function formOf(method, overview, job) {
  const [{ about, keys }, old] = await Promise.all([get("form", { method }), job && get("job", { name: job })]);
  const name = await freeName(method === "sample" ? "plan" : method);
  const form = methodForm(method, keys, old && { name: job, ...old }, overview, name);
  const [lastRun] = old?.runs ?? [];
  return { form, about: about.split("\n\n")[0], failure: lastRun?.outcome === "failed" && lastRun.error };
}

export default async function (page, overview, query) {
  const { products, srid } = overview;
  const ofMethod = Object.keys(GOALS).find((name) => query.method && GOALS[name].method === query.method);
  const chosen = Object.hasOwn(GOALS, query.goal) ? query.goal : (ofMethod ?? (query.method ? "other" : "map"));
  const goal = GOALS[chosen];
  const method = goal.method ?? query.method;
  const { form, about, failure } = method
    ? await formOf(method, overview, query.job)
    : { form: chosen !== "other" && quickMapForm(chosen, overview, query) };
  const links = Object.entries(GOALS).map(([name, { title }]) =>
    link("run", { goal: name }, title, { "aria-current": name === chosen && "page" }),
  );
  const instead = (goal.instead ?? []).map((other) =>
    h("li", {}, link("run", { method: other }, titleOfMethod(other))),
  );
  const [tools, told, place] = [card(), h("div"), pane("The land", "large")];
  const backdrop = products.find(({ kind, name }) => ["raster", "map"].includes(kind) && !name.includes("/"))?.name;
  const formCard = side(
    query.job ? heading(query.job) : chosen === "other" && (await methodChoice(method)),
    quiet(goal.about ?? about),
    told,
    form,
    !query.job &&
      instead.length > 0 && [h("h2", { class: "later" }, "Or instead"), h("ul", { class: "notes" }, instead)],
  );
  const orientation = backdrop && quiet(`To find your way, this shows the loaded map “${backdrop}” and all sites.`);
  put(
    page,
    column(
      !query.job && tabs("Goals", links),
      h("div", { class: "pair" }, formCard, column(tools, place, orientation)),
    ),
  );
  put(told, failure && notice("error", message(`The last run failed: ${failure}`)));

  const map = newMap(place, srid);
  if (form?.controls?.area) put(tools, areaTools(map, form.controls));
  if (backdrop) tiles({ product: backdrop }, 1, 0.7).addTo(map);
  tiles({ product: "sites" }, 2).addTo(map);
  fit(map, (await get("layer", { product: backdrop ?? "sites" })).bounds);
}
