// Drop a file, see how it will be stored, mend that, and load it. Only the very request that was checked is ever stored.
import { columnsTable } from "./columns.js";
import {
  actions,
  box,
  button,
  card,
  changesInWords,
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
import { download, latestOnly, link, pick, post, shownName, upload } from "./server.js";
import { OPTIONS, ROLES } from "./wording.js";

const LARGE_BYTES = 5e6; // a larger file is checked when the user asks, and not after each edit
const RASTER = /\.tiff?$/i;
const READING = "sheet missing decimal encoding separator";
const SHEET = {
  route: "load",
  usual: "survey crs one_date one_depth skip_invalid replace",
  other: `${READING} horizon_sheet accept date_order century date_span depth_unit detection_limit sd method above_when
    peat_when replicates anywhere plan reason`,
  roles: Object.keys(ROLES).filter((role) => role !== "map_unit"),
};
const KINDS = {
  points: { title: "Samples at points", ...SHEET },
  profiles: { title: "Profiles with horizons", ...SHEET },
  strata: {
    title: "The strata of a design",
    route: "load_strata",
    usual: "survey replace",
    other: `${READING} reason`,
  },
  raster: {
    title: "A raster",
    route: "load_raster",
    usual: "name unit categorical",
    other: "crs band variable nodata accept class_name reason",
  },
  map: {
    title: "A polygon map",
    route: "load_map",
    usual: "name",
    other: "crs sheet encoding missing accept overlaps anywhere reason",
    roles: ["id", "map_unit"],
  },
};
const OF_THE_LOAD = ["survey", "plan", "reason", "replace", "skip_invalid"];
const OF_COLUMNS = ["value", "label", "analyte", "ignore", ...Object.keys(ROLES)];

// Whether the user's choices have answered a doubt that the first look at the file raised.
function isSettled(doubt, columns, { mapping = {}, categorical }) {
  if (doubt.startsWith("It has no coordinates")) return columns.some(({ role }) => role === "x");
  if (doubt.startsWith("No column of values")) return columns.some(({ property }) => property);
  if (doubt.startsWith("The file names no CRS")) return Boolean(mapping.crs);
  if (doubt.startsWith("Its values are whole")) return Boolean(categorical);
  return columns.some(({ title, property }) => property && doubt.startsWith(`'${title}'`));
}

function control(key, value) {
  const { label, help, choices, tick: isTick, list: isList } = OPTIONS[key];
  const input = isTick ? box(value) : choices ? choice(choices, value ?? "") : entry([value ?? ""].flat().join("; "));
  if (key === "survey") input.setAttribute("list", "surveys");
  const parts = () =>
    input.value
      .split(";")
      .map((each) => each.trim())
      .filter(Boolean);
  const read = () => (isTick ? input.checked : isList ? parts() : input.value.trim() || null);
  return { key, read, node: isTick ? tick(label, input) : field(label, input, help) };
}

export default function (page, overview, query) {
  const [settings, verdict, found, columnsCard, stored] = [
    h("div", { class: "settings" }),
    card(),
    card(),
    card(),
    card(),
  ];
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
    column(verdict, found, columnsCard, stored, placesCard),
  );
  page.addEventListener("dragover", (event) => event.preventDefault());
  page.addEventListener("drop", guarded(ondrop));
  put(
    verdict,
    heading(query.plan ? `Load the results of ${query.plan}` : "Load field data or a map"),
    h(
      "p",
      {},
      "Drop a workbook, a CSV file or GPS points. Sites and their horizons may be two sheets, or two files dropped together.",
    ),
    h("p", {}, "A raster is a GeoTIFF, and several can be dropped at once. A polygon map is a GeoPackage, GeoJSON, KML or a zipped shapefile."),
    quiet("You will see how the file is read before anything is stored."),
  );
  const map = newMap(places, overview.srid);
  const dots = group(map);
  let files, kind, mapping, controls, mended, isLarge, timer, inspection, waiting, tablesRead;
  let edits = 0;

  async function take(all) {
    if (!all.length) return;
    waiting = all.some(({ name }) => RASTER.test(name)) ? all.slice(1) : [];
    const dropped = waiting.length ? all.slice(0, 1) : all;
    if (dropped.length > 2) throw new Error("Drop one sheet, or two: the sites and their horizons.");
    edits++;
    for (const node of [settings, found, columnsCard, stored]) put(node);
    placesCard.hidden = true;
    verdict.ariaBusy = "true";
    put(verdict, heading(`Reading ${dropped[0].name}`), h("progress", { "aria-label": "Reading" }));
    const names = [];
    let seen;
    try {
      for (const file of dropped) names.push(await upload(file));
      // The server keeps only plain letters of a name, and a fault must tell the two files apart.
      if (names.length > 1 && shownName(names[0]) === shownName(names[1]))
        for (const [i, file] of dropped.entries())
          names[i] = await upload(file, file.name.replace(/\.[^.]*$/, ` (${i + 1})$&`));
      seen = await post("inspect", { file: names[0], horizons: names[1] });
    } catch (error) {
      if (names.length < dropped.length) {
        verdict.ariaBusy = null;
        return put(verdict, notice("error", message(error.message)), actions(next()));
      }
      // The options that could make it readable have to be on offer.
      const guess = RASTER.test(names[0]) ? "raster" : "points";
      seen = { kind: guess, files: names, options: {}, facts: {}, doubts: [error.message] };
    }
    [files, mended, isLarge] = [seen.files, new Map(), dropped.some(({ size }) => size > LARGE_BYTES)];
    const doubts = seen.doubts.filter((each) => !each.startsWith("The load will be refused"));
    if (files.length < names.length)
      doubts.push(`Warning: the two files share no column of ids, so only ${shownName(files[0])} is read.`);
    if (!KINDS[seen.kind] && seen.kind !== "table") {
      const warning = `Warning: this looks like a file of the kind '${seen.kind}', which only an administrator can load.`;
      doubts.splice(0, Infinity, `${warning} Here it is read as samples at points.`);
      seen.options = {}; // those of another command
    }
    mapping = pick(seen.options, OF_COLUMNS);
    showSettings(KINDS[seen.kind] ? seen.kind : "points", { ...seen.options, ...pick(query, ["survey", "plan"]) });
    inspection = { facts: seen.facts, doubts: query.plan ? [] : doubts };
    await check();
  }

  // Rasters that were dropped together are loaded one after another.
  const next = (verb = "Go on to") => waiting.length > 0 && button(`${verb} ${waiting[0].name}`, () => take(waiting));

  function showSettings(name, values) {
    kind = name;
    const [usual, other] = [KINDS[kind].usual, KINDS[kind].other].map((keys) =>
      keys.split(/\s+/).map((key) => control(key, values[key])),
    );
    controls = [...usual, ...other];
    const isSheet = (each) => !KINDS[each].usual.startsWith("name");
    const kinds = Object.keys(KINDS).filter((each) => each === kind || (isSheet(each) && isSheet(kind)));
    const onchange = ({ target }) => (showSettings(target.value, typed()), changed());
    put(
      settings,
      field(
        "Load it as",
        choice(
          kinds.map((each) => [each, KINDS[each].title]),
          kind,
          { onchange },
        ),
      ),
      h(
        "div",
        { oninput: () => changed(500) },
        usual.map(({ node }) => node),
        more(
          "More options",
          other.map(({ node }) => node),
        ),
      ),
    );
  }

  const typed = () => Object.fromEntries(controls.map(({ key, read }) => [key, read()]));
  function request() {
    const { one_date: date, one_depth: depth, ...given } = typed();
    if (kind === "raster") return { file: files[0], ...given, name: given.name ?? "" };
    if (kind === "map")
      return {
        file: files[0],
        ...given,
        name: given.name ?? "",
        ...pick(mapping, ["id", "map_unit", "value", "label"]),
      };
    const reading = Object.keys(given).filter((key) => !OF_THE_LOAD.includes(key));
    return {
      file: files[0],
      horizons: files[1],
      ...pick(given, OF_THE_LOAD),
      survey: given.survey ?? "",
      profiles: kind === "profiles",
      mapping: { ...pick(given, reading), ...mapping, ...(date && { date }), ...(depth && { depth }) },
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
    const seen = KINDS[kind].roles ? await post(kind === "map" ? "preview_map" : "preview", body).catch(refused) : {};
    return [seen, isThorough && (await post(KINDS[kind].route, { ...body, dry_run: true }).catch(refused))];
  });

  async function check(isThorough = true) {
    const [body, edit] = [structuredClone(request()), edits];
    const [seen, trial] = await look(body, isThorough);
    if (edit !== edits || !page.isConnected) return;
    const columns = seen.columns ?? [];
    tablesRead = seen.tables ?? [];
    put(
      columnsCard,
      columns.length > 0 && [heading("Columns"), columnsTable(columns, mapping, KINDS[kind].roles, overview, changed)],
    );
    const unitless = columns.filter((each) => each.needs_unit).map((each) => each.title);
    put(
      stored,
      seen.rows &&
        !unitless.length && [
          heading("The first rows, as they will be stored"),
          facts(seen.facts),
          table(
            seen.rows.heads.map(words),
            seen.rows.rows.map((cells) => cells.map((cell) => String(cell ?? ""))),
          ),
        ],
    );
    const open = inspection.doubts.filter((doubt) => doubt !== trial.error && !isSettled(doubt, columns, body));
    put(
      found,
      heading(files.map(shownName).join(" and ")),
      facts(seen.facts ? pick(inspection.facts, ["Table"]) : inspection.facts),
      notes(open),
    );
    const points = trial.points?.length ? trial.points : (seen.points ?? []);
    placesCard.hidden = !points.length;
    dots.clearLayers();
    for (const [x, y] of points) dot(dots, x, y, undefined, points.length > 2000 ? 2 : 5);
    fit(map, boundsOf(points));
    showVerdict(body, trial, unitless, unique(columns.map((each) => each.property).filter(Boolean)));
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
    const said = unitless.length
      ? notice("warning", `The file does not say the unit of ${unitless.join(", ")}. Choose it under Columns.`)
      : !trial
        ? notice("warning", "This is a large file. Check it when your changes are complete.")
        : trial.error
          ? notice("error", message(trial.error))
          : trial.refused
            ? notice(
                "error",
                message(
                  `Found ${counted(trial.fault_count, "fault")}. Correct the cells here, or tick “Skip faulty rows”.`,
                ),
              )
            : notice(
                "good",
                trial.changes ? `Ready to load: ${changesInWords(trial.changes)}.` : "All of this is stored already.",
              );
    verdict.ariaBusy = null;
    put(
      verdict,
      said,
      !unitless.length && [notes(trial.notes), faultsTable(trial.faults ?? [])],
      !unitless.length && trial.fault_count > trial.faults?.length && quiet(`These are the first ${trial.faults.length}.`),
      actions(
        primary("Load", () => store(body, properties), { disabled: !isReady }),
        !trial && button("Check", () => check()),
        next("Skip to"),
      ),
    );
  }

  async function store(body, properties) {
    const done = await post(KINDS[kind].route, body);
    if (done.refused) return check();
    edits++;
    for (const node of [settings, found, columnsCard, stored]) put(node);
    const mappable = KINDS[kind].route === "load" && overview.may.run && properties.length > 0;
    const property = choice(named(properties.map((name) => ({ name }))));
    put(
      verdict,
      notice(
        "good",
        done.revision
          ? `Stored as revision ${done.revision}: ${changesInWords(done.changes)}.`
          : "All of this is stored already.",
      ),
      notes(done.notes?.filter((each) => /^(Warning|Skipped|New)/.test(each))),
      mappable && properties.length > 1 && field("Property to map", property),
      actions(
        next(),
        body.plan &&
          link("campaign", { plan: body.plan.split("@")[0], survey: body.survey }, "Back to the campaign", {
            class: "button primary",
          }),
        mappable && button("Map this", () => mapThis(property.value, body.survey), { class: !body.plan && "primary" }),
        body.name
          ? link("map", { product: body.name }, "See it on the map", { class: "button" })
          : link("data", { survey: body.survey }, "See the data", { class: "button" }),
        (done.rejected ?? []).map((file) => download("The skipped rows", "rejected", { file }, { class: "button" })),
      ),
    );
    scrollTo(0, 0);
  }
}
