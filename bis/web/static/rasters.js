// Rasters that are dropped together, with the files that describe them. They are loaded as one revision.
import { counted } from "./dom.js";
import { upload } from "./server.js";

export const RASTER = /\.tiff?$/i;
const SIDECAR = /\.(qml|sld|clr|vat\.dbf|aux\.xml|tfw)$/i;
const OF_SOME_RASTERS = ["categorical_for", "continuous_for", "unit_for"];

// Upload them into one folder, and take a first look. `inspect` does that for a single raster.
export async function inspectRasters(dropped, inspect) {
  const rasters = dropped.filter(({ name }) => RASTER.test(name));
  const sidecars = dropped.filter(({ name }) => SIDECAR.test(name));
  const files = [];
  for (const file of rasters) files.push(await upload(file, file.name, files[0]));
  for (const file of sidecars) await upload(file, file.name, files[0]);
  const ofSeveral = {
    kind: "raster",
    files,
    options: {},
    facts: { Holds: counted(files.length, "raster") },
    doubts: [],
  };
  const inspection = files.length > 1 ? ofSeveral : await inspect(files);
  const others = dropped.filter((file) => !rasters.includes(file) && !sidecars.includes(file)).map(({ name }) => name);
  if (others.length)
    inspection.doubts.push({ severity: "information", text: `Passed over what is no GeoTIFF: ${others.join(", ")}.` });
  return inspection;
}

// Several rasters are named after their files, and a single one needs no options that name it.
export const suitsRasters = (option, count) => (count > 1 ? option !== "name" : !OF_SOME_RASTERS.includes(option));
