// What the stored products are called, and how a job's layers make up one map. A product is as the overview lists it.
import { depthOf, spoken, unique, words } from "./dom.js";

const STATISTICS = { mean: "mean", p05: "lower limit", p50: "median", p95: "upper limit" };
const OTHER_LAYERS = {
  class: "likeliest class",
  applicable: "where the stated accuracy holds",
  extrapolated: "where it extrapolates",
};
const ABOUT_ITS_ERRORS = /(^|_)(p05|p50|p95|sd|prediction|variance|applicable|extrapolated|class_probability)$/;

export const jobOf = ({ name }) => (name.includes("/") ? name.split("/")[0] : null);
// The job that made a product, or else the loaded product itself.
export const mapOf = (product) => jobOf(product) ?? product.name;
// A product's name within its job, whatever its depth and year: "mean".
function baseOf({ name, suffix }) {
  const layer = name.split("/").at(-1);
  return suffix && layer.endsWith(suffix) ? layer.slice(0, -suffix.length) : layer;
}
export const isAboutErrors = (product) => Boolean(jobOf(product)) && ABOUT_ITS_ERRORS.test(baseOf(product));
export const whereAndWhen = (product) => [depthOf(product), product.year].filter(Boolean).join(", ");

// Such as "lower limit".
export function layerOf(product) {
  const base = baseOf(product);
  const [, part, statistic] = base.match(/^(?:(.+)_)?(mean|p05|p50|p95)$/) ?? [];
  if (statistic) return [part && spoken(part), STATISTICS[statistic]].filter(Boolean).join(", ");
  if (base in OTHER_LAYERS && product.kind === "raster") return OTHER_LAYERS[base];
  const { description, property, top_cm: top, bottom_cm: bottom, year } = product;
  // A description also has the property, the depth and the year, which are said apart here.
  const saidApart = [property, `${top} to ${bottom} cm`, String(year)];
  const parts = (description ?? base).split(", ").filter((text) => !saidApart.includes(text));
  return spoken(parts.join(", ") || base);
}

// Such as "Organic carbon, 0–30 cm, lower limit".
export function nameOf(product) {
  if (!jobOf(product)) return product.name;
  const [subject, layer] = [spoken(product.property ?? jobOf(product)), layerOf(product)];
  const isRepeated = layer.toLowerCase().startsWith(subject.toLowerCase());
  const parts = isRepeated ? [layer, whereAndWhen(product)] : [subject, whereAndWhen(product), layer];
  return words(parts.filter(Boolean).join(", "));
}
// The same with its job, for a list of the products of all jobs.
export const fullNameOf = (product) => (jobOf(product) ? `${nameOf(product)} (${jobOf(product)})` : product.name);

// A job's layers in the order in which people look for them. Those that its latest version lacks come last.
export function inOrder(layers) {
  const usual = ["mean", "class", "p05", "p95", "p50"];
  const rank = (layer) => {
    const position = usual.findIndex((name) => baseOf(layer) === name || baseOf(layer) === `change_${name}`);
    if (position >= 0) return position;
    return usual.length + (layer.kind !== "raster") * 2 + isAboutErrors(layer);
  };
  const keys = (layer) => [layer.latest == null, layer.top_cm ?? 0, layer.year ?? 0, rank(layer)];
  const order = (first, second) =>
    keys(first)
      .map((key, index) => key - keys(second)[index])
      .find(Boolean) ?? 0;
  return [...layers].sort(order);
}

// One entry for each job and each loaded map: its `key`, `title`, `layers`, and the `main` one of those.
export function mapsOf(products) {
  const spatial = products.filter((product) => product.is_spatial);
  return unique(spatial.map(mapOf)).map((key) => {
    const layers = inOrder(spatial.filter((product) => mapOf(product) === key));
    const current = layers.filter((layer) => layer.latest != null);
    const main = current.find((layer) => ["mean", "class"].includes(baseOf(layer))) ?? layers[0];
    const shared = (read) => unique(current.map(read).filter(Boolean));
    const [properties, depths] = [shared(({ property }) => property), shared(depthOf)];
    const property = properties.length === 1 ? properties[0] : baseOf(main) === "mean" && main.property;
    if (!jobOf(main) || !property) return { key, layers, main, title: key };
    const depth = depths.length > 1 ? `${depths.length} depths` : depths[0];
    const title = [words(property), depth].filter(Boolean).join(", ");
    return { key, layers, main, title: key === property ? title : `${title} (${key})` };
  });
}

// A text in which "soils@1" reads "soils (version 1)".
export const withVersionsSpoken = (text) => text.replace(/@(\d+)\b/g, " (version $1)");
