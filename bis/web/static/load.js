// Drop a file, see how it will be stored, mend that, and load it. Only the very request that was checked is ever stored.
import { columnsTable } from "./columns.js";
import {
  actions,
  box,
  button,
  card,
  choice,
  column,
  counted,
  entry,
  facts,
  field,
  guarded,
  h,
  heading,
  message,
  more,
  named,
  notes,
  notice,
  primary,
  put,
  quiet,
  side,
  table,
  tick,
  unique,
  words,
} from "./dom.js";
import { boundsOf, dot, fit, group, newMap, pane } from "./maps.js";
import { mapThis } from "./quick_map.js";
import { RASTER, inspectRasters, suitsRasters } from "./rasters.js";
import { answered, questionList } from "./questions.js";
import { download, get, latestOnly, link, pick, post, shownName, upload } from "./server.js";

const LARGE_BYTES = 5e6; // a larger file is checked when the user asks, and not after each edit
const TYPING_PAUSE_MS = 500;
// The kinds of load that the page offers. The server says which options each has.
const KINDS = {
  points: { title: "Samples at points", route: "load", preview: "preview", isSheet: true },
  profiles: { title: "Profiles with horizons", route: "load", preview: "preview", isSheet: true },
  results: { title: "A lab's results, by sample number", route: "load_results", preview: "preview_results", isSheet: true },
  strata: { title: "The strata of a design", route: "load_strata", isSheet: true },
  raster: { title: "A raster", route: "load_raster" },
  map: { title: "A polygon map", route: "load_map", preview: "preview_map" },
};

const warning = (text) => ({ severity: "warning", text: `Warning: ${text}` });
const omit = (object, keys) => Object.fromEntries(Object.entries(object).filter(([key]) => !keys.includes(key)));

// A control's `form` is a tick, a choice, a text, or a list that is separated by semicolons.
function control({ name, label, hint, form, choices, is_usual: isUsual }, value) {
  if (form === "tick") {
    const input = box(value);
    return { name, isUsual, read: () => input.checked, node: tick(label, input) };
  }
  const input = form === "choice" ? choice(choices, value ?? "") : entry([value ?? ""].flat().join("; "));
  if (name === "survey") input.setAttribute("list", "surveys");
  const readText = () => input.value.trim() || null;
  const readList = () =>
    input.value
      .split(";")
      .map((part) => part.trim())
      .filter(Boolean);
  return { name, isUsual, read: form === "list" ? readList : readText, node: field(label, input, hint) };
}

// The names of the uploaded files.
async function uploadAll(dropped) {
  const names = [];
  for (const file of dropped) names.push(await upload(file));
  // The server keeps only plain letters of a name, and a fault must tell the two files apart.
  if (names.length > 1 && shownName(names[0]) === shownName(names[1]))
    for (const [index, file] of dropped.entries())
      names[index] = await upload(file, file.name.replace(/\.[^.]*$/, ` (${index + 1})$&`));
  return names;
}

// A first look at uploaded files: the `kind` of load, its `files` and `options`, and the `facts` and `doubts` to show.
async function inspect(names) {
  let inspection;
  try {
    inspection = await post("inspect", { file: names[0], horizons: names[1] });
  } catch (error) {
    // The options that could make it readable have to be on offer.
    const kind = RASTER.test(names[0]) ? "raster" : "points";
    return { kind, files: names, options: {}, facts: {}, doubts: [{ severity: "information", text: error.message }] };
  }
  const { kind, files } = inspection;
  if (!KINDS[kind] && kind !== "table") {
    const doubt = `this looks like a file of the kind '${kind}', which only an administrator can load.`;
    return { ...inspection, kind: "points", options: {}, doubts: [warning(`${doubt} Here it is read as samples at points.`)] };
  }
  const doubts = inspection.doubts.filter(({ severity }) => severity !== "refusal"); // the dry run gives that itself
  if (files.length < names.length)
    doubts.push(warning(`the two files share no column of ids, so only ${shownName(files[0])} is read.`));
  return { ...inspection, kind: KINDS[kind] ? kind : "points", doubts };
}

// What a dry run comes to. `unitless` are the titles of the columns whose unit has yet to be chosen.
function verdictOf(trial, unitless) {
  if (unitless.length)
    return notice("warning", `The file does not say the unit of ${unitless.join(", ")}. Choose it under Columns.`);
  if (!trial) return notice("warning", "This is a large file. Check it when your changes are complete.");
  if (trial.error) return notice("error", message(trial.error));
  if (trial.refused) {
    const faults = counted(trial.fault_count, "fault");
    return notice("error", message(`Found ${faults}. Correct the cells here, or tick “Skip faulty rows”.`));
  }
  if (!trial.changes) return notice("good", "All of this is stored already.");
  return notice("good", `Ready to load: ${trial.changes_in_words}.`);
}

function headingFor({ plan, kind }) {
  if (plan) return `Load the results of ${plan}`;
  return kind === "results" ? "Load a lab's results" : "Load field data or a map";
}

export default async function (page, overview, query) {
  const forms = await get("load_options");
  if (!page.isConnected) return;
  const columnOptions = unique(Object.values(forms).flatMap((form) => form.of_columns));
  const settings = h("div", { class: "settings" });
  const [verdict, fileCard, columnsCard, rowsCard] = [card(), card(), card(), card()];
  const places = pane("The places of the rows");
  const placesCard = h("div", { class: "card", hidden: true }, heading("Places"), places);
  const onchange = ({ target }) => take([...target.files]).finally(() => (target.value = ""));
  const ondrop = (event) => (event.preventDefault(), take([...event.dataTransfer.files]));
  const chooser = h("input", { type: "file", multiple: true, class: "unseen", onchange });
  put(
    page,
    side(
      h("label", { class: "drop" }, "Drop a file here ", h("span", { class: "button" }, "or choose one"), chooser),
      h(
        "datalist",
        { id: "surveys" },
        overview.surveys.map(({ name }) => h("option", { value: name })),
      ),
      settings,
    ),
    column(verdict, fileCard, columnsCard, rowsCard, placesCard),
  );
  page.addEventListener("dragover", (event) => event.preventDefault());
  page.addEventListener("drop", guarded(ondrop));
  put(
    verdict,
    heading(headingFor(query)),
    h(
      "p",
      {},
      "Drop a workbook, a CSV file or GPS points. Sites and their horizons may be two sheets, or two files dropped together.",
    ),
    h("p", {}, "A lab's results need only the numbers of their samples, once the field sheet is loaded."),
    h("p", {}, "A raster is a GeoTIFF, and several can be dropped at once, with their styles and tables. A polygon map is a GeoPackage, GeoJSON, KML or a zipped shapefile."),
    quiet("You will see how the file is read before anything is stored."),
  );
  const map = newMap(places, overview.srid);
  const dots = group(map);
  let files, kind, mapping, controls, mended, isLarge, timer, inspection, tablesRead;
  let edits = 0;

  async function take(dropped) {
    if (!dropped.length) return;
    const hasRasters = dropped.some(({ name }) => RASTER.test(name));
    if (dropped.length > 2 && !hasRasters) throw new Error("Drop one sheet, or two: the sites and their horizons.");
    edits++;
    for (const node of [settings, fileCard, columnsCard, rowsCard]) put(node);
    placesCard.hidden = true;
    verdict.ariaBusy = "true";
    put(verdict, heading(`Reading ${dropped[0].name}`), h("progress", { "aria-label": "Reading" }));
    try {
      inspection = hasRasters ? await inspectRasters(dropped, inspect) : await inspect(await uploadAll(dropped));
    } catch (error) {
      verdict.ariaBusy = null;
      return put(verdict, notice("error", message(error.message)));
    }
    if (query.plan) inspection.doubts = []; // the plan supplies what its field sheet lacks
    // The user came to load a lab's file, whatever it looks like.
    if (query.kind === "results" && inspection.kind === "points")
      inspection = { ...inspection, kind: "results", options: pick(inspection.options, ["sheet"]), doubts: [] };
    files = inspection.files;
    mended = new Map();
    isLarge = dropped.some(({ size }) => size > LARGE_BYTES);
    mapping = pick(inspection.options, columnOptions);
    showSettings(inspection.kind, { ...omit(inspection.options, columnOptions), ...pick(query, ["survey", "plan"]) });
    await check();
  }

  function showSettings(chosenKind, values) {
    kind = chosenKind;
    controls = forms[kind].controls
      .filter(({ name }) => kind !== "raster" || suitsRasters(name, files.length))
      .map((described) => control(described, values[described.name]));
    const kinds = Object.entries(KINDS)
      .filter(([name, { isSheet }]) => name === kind || (isSheet && KINDS[kind].isSheet))
      .map(([name, { title }]) => [name, title]);
    function onchange({ target }) {
      showSettings(target.value, typed());
      changed();
    }
    const usual = controls.filter(({ isUsual }) => isUsual).map(({ node }) => node);
    const unusual = controls.filter(({ isUsual }) => !isUsual).map(({ node }) => node);
    put(
      settings,
      field("Load it as", choice(kinds, kind, { onchange })),
      h("div", { oninput: () => changed(TYPING_PAUSE_MS) }, usual, more("More options", unusual)),
    );
  }

  const typed = () => Object.fromEntries(controls.map(({ name, read }) => [name, read()]));
  function request() {
    const { of_columns: ofColumns, in_mapping: inMapping } = forms[kind];
    // A date or a depth that is typed for all rows takes the place of its column.
    const filledIn = Object.entries(typed()).filter(([, value]) => value !== null);
    const options = { ...pick(mapping, ofColumns), ...Object.fromEntries(filledIn) };
    if (kind === "raster") return { file: files[0], others: files.slice(1), ...options };
    if (!KINDS[kind].isSheet) return { file: files[0], name: "", ...options };
    return {
      file: files[0],
      horizons: files[1],
      survey: "",
      ...omit(options, inMapping),
      profiles: kind === "profiles",
      mapping: pick(options, inMapping),
      mended: [...mended.values()].map(({ row, title, text, file }) => [row, title, text, file]),
    };
  }

  function withdraw() {
    edits++;
    clearTimeout(timer);
    verdict.querySelector(".primary")?.setAttribute("disabled", "");
    verdict.ariaBusy = "true";
  }
  function changed(delay = 0) {
    withdraw();
    timer = setTimeout(
      guarded(() => check(!isLarge)),
      delay,
    );
  }

  const look = latestOnly(async (body, isThorough) => {
    const refused = (error) => ({ error: error.message });
    const preview = KINDS[kind].preview ? await post(KINDS[kind].preview, body).catch(refused) : {};
    return [preview, isThorough && (await post(KINDS[kind].route, { ...body, dry_run: true }).catch(refused))];
  });

  async function check(isThorough = true) {
    const body = structuredClone(request());
    const editsBefore = edits;
    const [preview, trial] = await look(body, isThorough);
    if (edits !== editsBefore || !page.isConnected) return;
    const columns = preview.columns ?? [];
    tablesRead = preview.tables ?? [];
    put(
      columnsCard,
      columns.length > 0 && [heading("Columns"), columnsTable(columns, mapping, forms[kind].roles, overview, changed)],
    );
    const unitless = columns.filter((column) => column.needs_unit).map(({ title }) => title);
    put(
      rowsCard,
      preview.rows &&
        !unitless.length && [
          heading("The first rows, as they will be stored"),
          facts(preview.facts),
          table(
            preview.rows.heads.map(words),
            preview.rows.rows.map((cells) => cells.map((cell) => String(cell ?? ""))),
          ),
        ],
    );
    const doubts = inspection.doubts.filter((doubt) => doubt.text !== trial.error);
    put(
      fileCard,
      heading(files.map(shownName).join(files.length > 2 ? ", " : " and ")),
      facts(preview.facts ? pick(inspection.facts, ["Table"]) : inspection.facts),
      questionList(doubts, columns, { ...body, ...body.mapping }, answer),
    );
    const points = trial.points?.length ? trial.points : (preview.points ?? []);
    placesCard.hidden = !points.length;
    dots.clearLayers();
    for (const [x, y] of points) dot(dots, x, y, undefined, points.length > 2000 ? 2 : 5);
    fit(map, boundsOf(points));
    showVerdict(body, trial, unitless, unique(columns.map(({ property }) => property).filter(Boolean)));
  }

  function answer(question, chosen) {
    const settings = answered({ ...typed(), ...mapping }, question, chosen);
    mapping = pick(settings, columnOptions);
    showSettings(kind, { ...typed(), ...omit(settings, columnOptions) });
    changed();
  }

  // `file` names the sheet too, so that a correction stays with the sheet in which it was made.
  function cellOf(file, row, title, text) {
    const key = JSON.stringify([file, row, title]);
    const oninput = ({ target }) => (mended.set(key, { file, row, title, text: target.value, was: text }), withdraw());
    return entry(mended.get(key)?.text ?? text, {
      "aria-label": `Row ${row}, ${title}`,
      oninput,
      onchange: () => changed(),
      onblur: () => verdict.ariaBusy && changed(),
    });
  }

  function faultsTable(faults) {
    const isFaulty = ({ file, row, title }) =>
      faults.some((fault) => fault.file === file && fault.row === row && title in fault.cells);
    const rows = [
      ...faults.map(({ file, row, column: title, message: text, cells }) => [
        [row ? String(row) : "", title && h("small", {}, title), files.length > 1 && h("small", {}, file)],
        message(text),
        Object.entries(cells).map(([name, cell]) => cellOf(file, row, name, cell)),
      ]),
      ...[...mended.values()]
        .filter((cell) => tablesRead.includes(cell.file) && !isFaulty(cell))
        .map(({ file, row, title, was }) => [
          [String(row), h("small", {}, title)],
          "Corrected here. Your file is not changed.",
          cellOf(file, row, title, was),
        ]),
    ];
    return rows.length > 0 && table(["Row", "Fault", "Cell"], rows, true);
  }

  function showVerdict(body, trial, unitless, properties) {
    const isReady = trial && !trial.error && !trial.refused && !unitless.length && trial.changes;
    verdict.ariaBusy = null;
    put(
      verdict,
      verdictOf(trial, unitless),
      !unitless.length && [notes(trial.notes), faultsTable(trial.faults ?? [])],
      !unitless.length && trial.fault_count > trial.faults?.length && quiet(`These are the first ${trial.faults.length}.`),
      actions(
        primary("Load", () => store(body, properties), { disabled: !isReady }),
        !trial && button("Check", () => check()),
      ),
    );
  }

  async function store(body, properties) {
    const outcome = await post(KINDS[kind].route, body);
    if (outcome.refused) return check();
    edits++;
    for (const node of [settings, fileCard, columnsCard, rowsCard]) put(node);
    const mappable = KINDS[kind].route === "load" && overview.may.run && properties.length > 0;
    const property = choice(named(properties.map((name) => ({ name }))));
    put(
      verdict,
      notice(
        "good",
        outcome.revision
          ? `Stored as revision ${outcome.revision}: ${outcome.changes_in_words}.`
          : "All of this is stored already.",
      ),
      notes(outcome.lasting_notes),
      mappable && properties.length > 1 && field("Property to map", property),
      actions(
        body.plan &&
          link("campaign", { plan: body.plan.split("@")[0], survey: body.survey }, "Back to the campaign", {
            class: "button primary",
          }),
        mappable && button("Map this", () => mapThis(property.value, body.survey), { class: !body.plan && "primary" }),
        body.name
          ? link("map", { product: body.name }, "See it on the map", { class: "button" })
          : link("data", body.survey ? { survey: body.survey } : {}, "See the data", { class: "button" }),
        (outcome.rejected ?? []).map((file) => download("The skipped rows", "rejected", { file }, { class: "button" })),
      ),
    );
    scrollTo(0, 0);
  }
}
