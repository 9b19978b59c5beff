// Messages are written for the command line. Here each flag and command becomes the name of its control on the page.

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

function control(whole, verb, flag) {
  const label = OTHER_FLAGS[flag.replaceAll("-", "_")];
  return label ? `${verb ?? ""}“${label}”` : whole;
}

export const forThePage = (text) =>
  SENTENCES.reduce((so, [pattern, words]) => so.replace(pattern, words), text)
    .replace(/`bis (property add|[a-z]+)[^`]*`/g, (whole, command) => COMMANDS[command] ?? whole)
    .replace(FLAG, control);
