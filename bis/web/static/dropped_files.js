// The kinds of load that the page offers, and a first look at the files that were dropped.
import { counted } from "./dom.js";
import { RASTER, inspectRasters } from "./rasters.js";
import { post, shownName, upload } from "./server.js";

// The server says which options each kind has. One that `isTable` can be chosen for any table. A `sheet` can be mended.
// A `product` is for those who may also run jobs.
export const KINDS = {
  points: { title: "Samples at points", route: "load", preview: "preview", isTable: true, isSheet: true },
  profiles: { title: "Profiles with horizons", route: "load", preview: "preview", isTable: true, isSheet: true },
  results: {
    title: "A lab's results, by sample number",
    route: "load_results",
    preview: "preview_results",
    isTable: true,
    isSheet: true,
  },
  strata: { title: "The strata of a design", route: "load_strata", isTable: true, isSheet: true },
  track: { title: "A sensor's track", route: "load_track", preview: "preview_track", isTable: true, isProduct: true },
  spectra: { title: "Spectra", route: "load_spectra", preview: "preview_spectra", isTable: true, isProduct: true },
  table: { title: "A look-up table", route: "load_table", isTable: true, isProduct: true },
  bro: { title: "Messages of the Dutch registry", route: "load_bro" },
  raster: { title: "A raster", route: "load_raster", isProduct: true },
  map: { title: "A polygon map", route: "load_map", preview: "preview_map", isProduct: true },
};
const IN_SETS = /\.(xml|\d+)$/i; // messages of the registry, and OPUS files
const MAY_BE_A_MAP = /\.(gpkg|geojson|km[lz]|zip)$/i;
const NOT_YOURS = "Your login loads field data. Ask an analyst to load this, or an administrator for that role.";

const warning = (text) => ({ severity: "warning", text: `Warning: ${text}` });

async function uploadSheets(dropped) {
  const names = [];
  for (const file of dropped) names.push(await upload(file));
  // The server keeps only plain letters of a name, and a fault must tell the two files apart.
  if (names.length > 1 && shownName(names[0]) === shownName(names[1]))
    for (const [index, file] of dropped.entries())
      names[index] = await upload(file, file.name.replace(/\.[^.]*$/, ` (${index + 1})$&`));
  return names;
}

async function inspect(names) {
  let inspection;
  try {
    inspection = await post("inspect", { file: names[0], horizons: names[1] });
  } catch (error) {
    // The options that could make it readable have to be on offer.
    let kind = RASTER.test(names[0]) ? "raster" : "points";
    if (IN_SETS.test(names[0])) kind = /\.xml$/i.test(names[0]) ? "bro" : "spectra";
    return { kind, files: names, options: {}, facts: {}, doubts: [{ severity: "information", text: error.message }] };
  }
  const { kind, files } = inspection;
  if (!KINDS[kind]) {
    const doubt = `this looks like a file of the kind '${kind}', which only an administrator can load.`;
    return {
      ...inspection,
      kind: "points",
      options: {},
      doubts: [warning(`${doubt} Here it is read as samples at points.`)],
    };
  }
  const doubts = inspection.doubts.filter(({ severity }) => severity !== "refusal"); // the dry run gives that itself
  if (files.length < names.length)
    doubts.push(warning(`the two files share no column of ids, so only ${shownName(files[0])} is read.`));
  // A table without a known place is most often a sheet whose coordinates have yet to be pointed out.
  return { ...inspection, kind: kind === "table" ? "points" : kind, doubts };
}

// The first file decides, and the others go into its folder.
async function inspectWithOthers(first, others, suits) {
  const inspection = await inspect([await upload(first)]);
  if (!suits(inspection)) return null;
  for (const file of others) await upload(file, file.name, inspection.files[0]);
  return inspection;
}

async function inspectAny(dropped) {
  if (dropped.some(({ name }) => RASTER.test(name))) return inspectRasters(dropped, inspect);
  if (dropped.length > 1 && dropped.every(({ name }) => IN_SETS.test(name))) {
    const inspection = await inspectWithOthers(dropped[0], dropped.slice(1), () => true);
    return { ...inspection, facts: { Holds: counted(dropped.length, "file") }, doubts: [] };
  }
  const layers = dropped.find(({ name }) => MAY_BE_A_MAP.test(name));
  if (layers && dropped.length > 1) {
    const tables = dropped.filter((file) => file !== layers);
    const inspection = await inspectWithOthers(layers, tables, ({ kind }) => kind === "map");
    if (inspection) return inspection;
  }
  if (dropped.length > 2) throw new Error("Drop one sheet, or two: the sites and their horizons.");
  return inspect(await uploadSheets(dropped));
}

// Uploads the files. Gives the `kind` of load, its `files` and `options`, and the `facts` and `doubts` to show.
export async function inspectDropped(dropped, may) {
  if (!may.run && dropped.some(({ name }) => RASTER.test(name))) throw new Error(`That is a raster. ${NOT_YOURS}`);
  const inspection = await inspectAny(dropped);
  const { title, isProduct, isTable } = KINDS[inspection.kind];
  if (may.run || !isProduct) return inspection;
  const refusal = `That looks like: ${title.toLowerCase()}. ${NOT_YOURS}`;
  if (!isTable || IN_SETS.test(dropped[0].name)) throw new Error(refusal);
  return {
    ...inspection,
    kind: "points",
    options: {},
    doubts: [warning(`${refusal} Here it is read as samples at points.`)],
  };
}
