// Drop a file, see how it will be stored, mend that, and load it. Only the very request that was checked is ever stored.
import { withVersionsSpoken } from "./catalogue.js";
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
  shownUnit,
  side,
  table,
  tick,
  unique,
  words,
} from "./dom.js";
import { KINDS, inspectDropped } from "./dropped_files.js";
import { legendControls, legendOptions } from "./legend_tables.js";
import { faultsTable } from "./load_faults.js";
import { boundsOf, dot, fit, group, newMap, pane } from "./maps.js";
import { titleOfMethod } from "./method_titles.js";
import { mapThis } from "./quick_map.js";
import { suitsRasters } from "./rasters.js";
import { answered, questionList } from "./questions.js";
import { download, get, latestOnly, link, pick, post, reload, shownName } from "./server.js";

const LARGE_BYTES = 5e6; // a larger file is checked when the user asks, and not after each edit
const TYPING_PAUSE_MS = 500;
const BUTTON = { class: "button" };
const NEXT_STEPS = { track: "track", spectra: "spectral_model" };
const KEPT = "load"; // the key under which this tab keeps an unfinished load, so that a reload loses nothing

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

// What a dry run comes to. `unitless` are the titles of the columns whose unit has yet to be chosen.
function verdictOf(trial, unitless) {
  if (unitless.length)
    return notice("warning", `The file does not say the unit of ${unitless.join(", ")}. Choose it under Columns.`);
  if (!trial) return notice("warning", "This is a large file. Check it when your changes are complete.");
  if (trial.error) return notice("error", message(trial.error));
  if (trial.refused) {
    const faults = counted(trial.fault_count, "fault");
    const where = trial.faults.some(({ cells }) => Object.keys(cells).length) ? "the cells here" : "your file";
    return notice("error", message(`Found ${faults}. Correct ${where}, or tick “Skip faulty rows”.`));
  }
  if (!trial.changes) return notice("good", "All of this is stored already.");
  return notice("good", `Ready to load: ${withVersionsSpoken(trial.changes_in_words)}.`);
}

function shownCell(head, cell) {
  if (head === "unit") return shownUnit(cell);
  return head === "property" ? words(cell) : String(cell ?? "");
}

function headingFor({ plan, kind }) {
  if (plan) return `Load the results of ${withVersionsSpoken(plan)}`;
  return kind === "results" ? "Load a lab's results" : "Load field data or a map";
}

export default async function (page, overview, query) {
  const forms = await get("load_options");
  if (!page.isConnected) return;
  const { may } = overview;
  const columnOptions = (name) => forms[name].of_columns;
  const settings = h("div", { class: "settings" });
  const [verdict, fileCard, columnsCard, legendCard, rowsCard] = [card(), card(), card(), card(), card()];
  const ofTheFile = [settings, fileCard, columnsCard, legendCard, rowsCard];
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
    column(verdict, fileCard, columnsCard, legendCard, rowsCard, placesCard),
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
    h("p", {}, "Boreholes and pits of the Dutch registry load from its XML files, also many at once."),
    may.run && [
      h("p", {}, "A raster is a GeoTIFF, and several can be dropped at once, with their styles and tables."),
      h(
        "p",
        {},
        "A polygon map is a GeoPackage, GeoJSON, KML or a zipped shapefile. Drop its legend's tables with it.",
      ),
      h("p", {}, "A sensor's track is a table, and spectra are a table or OPUS files."),
    ],
    quiet("You will see how the file is read before anything is stored."),
  );
  const map = newMap(places, overview.srid);
  const dots = group(map);
  let files, kind, mapping, controls, mended, isLarge, timer, inspection, tablesRead, legendTables;
  let edits = 0;

  async function take(dropped) {
    if (!dropped.length) return;
    sessionStorage.removeItem(KEPT);
    edits++;
    for (const node of ofTheFile) put(node);
    placesCard.hidden = true;
    verdict.ariaBusy = "true";
    put(verdict, heading(`Reading ${dropped[0].name}`), h("progress", { "aria-label": "Reading" }));
    try {
      inspection = await inspectDropped(dropped, may);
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
    legendTables = {};
    mapping = pick(inspection.options, columnOptions(inspection.kind));
    const others = omit(inspection.options, Object.keys(mapping));
    showSettings(inspection.kind, { ...others, ...pick(query, ["survey", "plan"]) });
    await check();
  }

  function keep() {
    const state = { query, inspection, kind, mapping, legendTables, isLarge, typed: typed(), mended: [...mended] };
    sessionStorage.setItem(KEPT, JSON.stringify(state));
  }

  async function resume(kept) {
    ({ inspection, mapping, legendTables, isLarge } = kept);
    [files, mended] = [inspection.files, new Map(kept.mended)];
    showSettings(kept.kind, kept.typed);
    withdraw();
    await check(!isLarge);
  }
  const startOver = () => (sessionStorage.removeItem(KEPT), reload());

  // The options of the legend's tables have controls of their own.
  const ofLegend = (name) =>
    [...Object.keys(forms.map.legend_tables), ...Object.values(forms.map.legend_tables).flat()].includes(name);

  function showSettings(chosenKind, values) {
    kind = chosenKind;
    controls = forms[kind].controls
      .filter(({ name }) => kind !== "raster" || suitsRasters(name, files.length))
      .filter(({ name }) => kind !== "map" || !ofLegend(name))
      .map((described) => control(described, values[described.name]));
    const kinds = Object.entries(KINDS)
      .filter(
        ([name, other]) => name === kind || (other.isTable && KINDS[kind].isTable && (may.run || !other.isProduct)),
      )
      .map(([name, { title }]) => [name, title]);
    function onchange({ target }) {
      const name = typed().name ?? typed().survey ?? inspection.options.name;
      showSettings(target.value, { name, survey: KINDS[target.value].isSheet ? name : null, ...filledIn() });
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
  const filledIn = () => Object.fromEntries(Object.entries(typed()).filter(([, value]) => value !== null));
  function request() {
    const { of_columns: ofColumns, in_mapping: inMapping } = forms[kind];
    // A date or a depth that is typed for all rows takes the place of its column.
    const options = { ...pick(mapping, ofColumns), ...filledIn() };
    if (kind === "raster") return { file: files[0], others: files.slice(1), ...options };
    if (kind === "bro") return { file: files[0], survey: "", ...options };
    if (kind === "map") Object.assign(options, legendOptions(legendTables, forms.map));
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
    keep();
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
    keep();
    const [preview, trial] = await look(body, isThorough);
    if (edits !== editsBefore || !page.isConnected) return;
    const columns = preview.columns ?? [];
    tablesRead = preview.tables ?? [];
    const roles =
      kind === "map" ? omit(forms.map.roles, Object.keys(forms.map.roles).filter(ofLegend)) : forms[kind].roles;
    const offers = { labels: columnOptions(kind).includes("label"), properties: columnOptions(kind).includes("value") };
    put(
      columnsCard,
      columns.length > 0 && [heading("Columns"), columnsTable(columns, mapping, roles, overview, changed, offers)],
    );
    // A table that cannot be read fails the preview, and its control must stay for another to be chosen.
    if (!preview.error) put(legendCard, legendControls(legendTables, forms.map, preview, overview, changed));
    const allColumns = [...columns, ...Object.values(preview.legend_columns ?? {}).flat()];
    const unitless = allColumns.filter((column) => column.needs_unit).map(({ title }) => title);
    put(
      rowsCard,
      preview.rows &&
        !unitless.length && [
          heading(`The first rows${mended.size ? " and those that you corrected" : ""}, as they will be stored`),
          facts(preview.facts),
          table(
            preview.rows.heads.map(words),
            preview.rows.rows.map((cells) => cells.map((cell, index) => shownCell(preview.rows.heads[index], cell))),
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
    mapping = pick(settings, columnOptions(kind));
    showSettings(kind, { ...typed(), ...omit(settings, columnOptions(kind)) });
    changed();
  }

  // `file` names the sheet too, so that a correction stays with the sheet in which it was made.
  function cellOf(file, row, title, text) {
    const key = JSON.stringify([file, row, title]);
    const oninput = ({ target }) => (
      mended.set(key, { file, row, title, text: target.value, was: text }),
      withdraw(),
      keep()
    );
    return entry(mended.get(key)?.text ?? text, {
      "aria-label": `Row ${row}, ${title}`,
      oninput,
      onchange: () => changed(),
      onblur: () => verdict.ariaBusy && changed(),
    });
  }

  function showVerdict(body, trial, unitless, properties) {
    const isReady = trial && !trial.error && !trial.refused && !unitless.length && trial.changes;
    const corrected = [...mended.values()].filter((cell) => tablesRead.includes(cell.file));
    verdict.ariaBusy = null;
    put(
      verdict,
      verdictOf(trial, unitless),
      !unitless.length && [notes(trial.notes), faultsTable(trial.faults ?? [], corrected, cellOf, files.length > 1)],
      !unitless.length &&
        trial.fault_count > trial.faults?.length &&
        quiet(`These are the first ${trial.faults.length}.`),
      actions(
        primary("Load", () => store(body, properties), { disabled: !isReady }),
        !trial && button("Check", () => check()),
        button("Start over", startOver),
      ),
    );
  }

  async function store(body, properties) {
    const outcome = await post(KINDS[kind].route, body);
    if (outcome.refused) return check();
    sessionStorage.removeItem(KEPT);
    edits++;
    for (const node of ofTheFile) put(node);
    const mappable = KINDS[kind].route === "load" && may.run && properties.length > 0;
    const property = choice(named(properties.map((name) => ({ name }))));
    put(
      verdict,
      notice(
        "good",
        outcome.revision
          ? `Stored as revision ${outcome.revision}: ${withVersionsSpoken(outcome.changes_in_words)}.`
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
        kind === "map" &&
          body.typical.length > 0 &&
          link("run", { goal: "legend" }, "Make a map from its legend", BUTTON),
        NEXT_STEPS[kind] && link("run", { method: NEXT_STEPS[kind] }, titleOfMethod(NEXT_STEPS[kind]), BUTTON),
        !KINDS[kind].isProduct && link("data", body.survey ? { survey: body.survey } : {}, "See the data", BUTTON),
        ["raster", "map", "track"].includes(kind) && link("map", { product: body.name }, "See it on the map", BUTTON),
        (outcome.rejected ?? []).map((file) => download("The skipped rows", "rejected", { file }, BUTTON)),
      ),
    );
    scrollTo(0, 0);
  }

  const kept = JSON.parse(sessionStorage.getItem(KEPT));
  if (kept && JSON.stringify(kept.query) === JSON.stringify(query)) await resume(kept);
}
