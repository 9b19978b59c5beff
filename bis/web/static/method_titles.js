// What each method is for, in a few words.
import { words } from "./dom.js";

export const METHODS = {
  Maps: {
    ensemble: "The most accurate map",
    kriging: "Kriging",
    two_step: "A map with many zeros, such as of peat",
    texture: "Clay, silt and sand together",
    local_adaptation: "A map adapted to local samples",
    cubist_map: "A map by Cubist's rules",
    compare: "Compare map jobs",
  },
  "From other maps": {
    calculate: "Calculate with maps",
    reclassify: "Classes from a map",
    terrain: "Terrain attributes",
    map_units: "A map from a legend",
    area_to_point: "A smooth map from polygons",
  },
  "Samples and estimates": {
    sample: "A sampling plan",
    sample_size: "How many points are needed",
    estimate: "An estimate that is kept current",
    validate: "Validate a map",
    strata: "Strata from rasters",
  },
  Carbon: {
    stock: "The stock of each profile",
    stock_change: "A change in stock",
    baseline: "A carbon baseline",
    pedotransfer: "Estimate a missing property",
  },
  Sensors: {
    track: "Maps from a sensor's track",
    lab_selection: "Choose spectra for the lab",
    spectral_model: "Predict from spectra",
    gamma_density: "Bulk density from gamma rays",
  },
  Peat: {
    peat_update: "Bring old peat borings up to date",
    soil_groups: "Soil groups from peat maps",
    map_update: "Update a polygon soil map",
  },
};
const TITLES = Object.assign({}, ...Object.values(METHODS));
export const titleOfMethod = (method) => TITLES[method] ?? words(method);
export const hasTitle = (method) => Object.hasOwn(TITLES, method);
