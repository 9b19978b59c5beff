// Messages are written for the command line. Here each flag and command becomes the name of its control on the page.

// What a column can be, by the option that names it.
export const ROLES = {
  id: "Site id",
  x: "x or longitude",
  y: "y or latitude",
  date: "Date or year",
  top: "Top depth",
  bottom: "Bottom depth",
  depth: "Depth range",
  designation: "Horizon name",
  texture: "Texture",
  peat_type: "Peat type",
  soil_code: "Soil code",
  stratum: "Stratum",
  primary_unit: "Primary unit",
  outcome: "Outcome of the visit",
  month: "Month",
  day: "Day",
  zone: "UTM zone",
  accuracy: "Accuracy of the position",
  analyte_column: "Name of the analyte",
  result_column: "Result of the analyte",
  unit_column: "Unit of the result",
  qualifier_column: "Qualifier of the result",
  lab_method: "Lab method",
  replicate: "Replicate number",
  share: "Share of the layer",
  aliquot: "Sample label",
  storage: "Place of storage",
  map_unit: "Map unit",
};

const DETECT = ["", "Detect"];
// The other options of a load. One is a `tick`, has `choices`, or is typed. A `list` is separated by semicolons.
export const OPTIONS = {
  survey: { label: "Survey" },
  name: { label: "Name" },
  plan: { label: "Sampling plan" },
  crs: { label: "CRS of the positions", help: "An EPSG code. GPS degrees are EPSG:4326." },
  one_date: { label: "Date of all rows", help: "If no column has it: 2024, 2024-05 or 2024-05-14." },
  one_depth: { label: "Depth of all rows", help: "If no column has it: 0-30." },
  replace: { label: "Replace stored values", tick: true },
  skip_invalid: { label: "Skip faulty rows", tick: true },
  reason: { label: "Reason for the load" },
  sheet: { label: "Sheet or layer" },
  horizon_sheet: { label: "Sheet of the horizons" },
  missing: { label: "Codes for no value", list: true, help: "Such as -9999; n.d." },
  accept: { label: "Odd numbers that are true values", list: true },
  decimal: { label: "Decimal mark", choices: [DETECT, [".", "Point"], [",", "Comma"]] },
  date_order: {
    label: "Order of dates",
    choices: [DETECT, ["dmy", "Day first"], ["mdy", "Month first"], ["ymd", "Year first"]],
  },
  century: { label: "Century of short years", choices: [DETECT, "1800", "1900", "2000"] },
  date_span: {
    label: "Date of a period",
    choices: [
      ["", "Ask"],
      ["start", "Its start"],
      ["end", "Its end"],
    ],
  },
  depth_unit: { label: "Unit of the depths", choices: [DETECT, "cm", "mm", "m", "in", "ft"] },
  detection_limit: { label: "Detection limits", list: true, help: "Such as zinc=0.5; lead=2" },
  sd: { label: "Standard deviations", list: true, help: "The property and its column, such as clay=clay_sd" },
  method: { label: "Lab methods", list: true, help: "Such as clay=pipette" },
  above_when: { label: "Rows that are lower limits", help: "A column and its text, such as reached_base=no" },
  peat_when: { label: "Rows that are peat", help: "A column and its text, such as material=peat" },
  replicates: { label: "Keep repeated rows as replicates", tick: true },
  anywhere: { label: "Allow positions outside the usual area", tick: true },
  encoding: { label: "Encoding", help: "Such as cp1252." },
  separator: { label: "Separator of the columns" },
  unit: { label: "Unit of the cells" },
  categorical: { label: "The cells are", choices: [DETECT, ["true", "Classes"], ["false", "Numbers"]] },
  nodata: { label: "Codes for an empty cell", list: true },
  band: { label: "Band" },
  variable: { label: "Variable" },
  class_name: { label: "Column of the class names" },
  overlaps: { label: "Where polygons overlap", choices: [["", "Detect"], "first", "last", "smallest", "keep"] },
};

const OTHER_FLAGS = {
  value: "Meaning",
  label: "Meaning",
  analyte: "Meaning",
  ignore: "Not loaded",
  layer: "Sheet or layer",
  continuous: "The cells are",
  classes: "Classes",
  min: "Least value",
  max: "Greatest value",
  ordered: "The classes have an order",
  standard_depths: "Standard depths",
  covariate: "Covariates",
  new_depth: "Top (cm)",
  on: "Date",
};
const COMMANDS = {
  "property add": "“New property”",
  load: "the page “Load”",
  set: "“Correct”",
  delete: "“Delete”",
  undo: "“Undo”",
  log: "“History”",
  check: "“Findings”",
  estimate: "the page “Estimates”",
  regenerate: "“Regenerate”",
  diff: "“Beside it”",
};
// Sentences that would read badly with their flags replaced one by one.
const SENTENCES = [
  [/^Found in the file: .*/s, ""],
  [/--value and --label load more/, "To load one, give it a “Meaning”"],
  [/--date 2018-05 gives one for all rows/, "“Date of all rows” gives one"],
  [/Name (each|their columns) with --value PROPERTY=COLUMN(\[:UNIT\])?/, "Give those columns a “Meaning”"],
  [/Add --value ph_water=.*, or ph_kcl or ph_cacl2/, "Choose its “Meaning”"],
  [/Check the unit; it is given as COLUMN:UNIT/, "Check its “Unit”"],
  [/(with|[Aa]dd) --(value|analyte) ('[^']*:[^']*'|\S+:\S*\w)( or --\2 ('[^']*'|\S*\w))*/g, "$1 its “Unit”"],
  [/with --analyte ('PROPERTY=[^']*'|PROPERTY=NAME)/, "under “Meaning”"],
  [/give --depth TOP BOTTOM or --standard-depths/, "give a depth on the page “Make”"],
  [/To choose others, give --covariate/, "Others can be chosen on the page “Make”"],
  [/add --categorical/, "set “The cells are” to Classes"],
  [/Load it with --categorical/, "Load it again, with “The cells are” set to Classes"],
  [/Load the results with --plan/, "Load the results from the page “Campaign”"],
  [/[Ss]tart `bis worker`/, "ask an administrator to start a worker"],
  [/fit the model again with `bis regenerate --refit`/, "press “Fit the model again” on the job's page"],
  [/`bis regenerate --refit`/, "you press “Fit the model again” on the job's page"],
  [/with `bis load \w+` or `bis load \w+`/, "on the page “Load”"],
  [/with `bis load (map|strata)`/, "on the page “Load”"],
  [/, and `bis check --accepted` the accepted ones/, ""],
  [/; `bis reproduce` can still check this one/, ""],
  [/Write the job out with `bis job show [^`]*`, correct that file, and run it/, "Press “Change its keys” on its page"],
  [/`bis job show [^`]*` writes one out, to correct and run/, "Press “Change its keys” on a job's page"],
  [/use `bis rename`/, "ask an administrator to rename it"],
  [/report\.(site|survey|property) (lists|shows)/, "The page “Data” $2"],
  [/^--date (?=')/, "The date "],
  [/^--new-depth (\S+) (\S+)/, "$1 to $2"],
  [/[Rr]un `bis regenerate`/, "Press “Regenerate”"],
  [/(the limit of [^ ]+ MB\.) Load it with `bis load`/, "$1 Split the file, or ask an administrator to load it"],
];
const ARGUMENT = String.raw`'[^']*'|EPSG:\d+|-?\d+(?:[.-]\d+)*|[,.](?=[ .]|$)|(?:dmy|mdy|ymd|start|end|[cm]?m)\b`;
const FLAG = new RegExp(String.raw`(\b(?:[Aa]dd|[Gg]ive) )?(?<![\w'-])--([a-z][a-z-]*)(?: (${ARGUMENT}))?`, "g");

function control(whole, verb, flag, argument) {
  const key = flag.replaceAll("-", "_");
  const option = OPTIONS[key];
  const label = ROLES[key] ?? option?.label ?? OTHER_FLAGS[key];
  if (!label) return whole;
  const begun = (word) => (verb ? `${/^[A-Z]/.test(verb) ? word[0].toUpperCase() + word.slice(1) : word} ` : "");
  if (option?.tick) return `${begun("tick")}“${label}”${argument ? ` ${argument}` : ""}`;
  if (!argument) return `${begun(option ? "fill in" : "choose")}“${label}”`;
  if (!option) return `${begun("choose")}“${label}” for ${argument === "''" ? "no column" : argument}`;
  const chosen = option.choices?.find((each) => each[0] === argument && Array.isArray(each))?.[1] ?? argument;
  return `${begun("set")}“${label}” ${verb ? "to" : "="} ${chosen}`;
}

export const forThePage = (text) =>
  SENTENCES.reduce((so, [pattern, words]) => so.replace(pattern, words), text)
    .replace(/`bis (property add|[a-z]+)[^`]*`/g, (whole, command) => COMMANDS[command] ?? whole)
    .replace(FLAG, control);
