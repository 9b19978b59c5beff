// Drop a sheet, confirm its columns, correct its faults, and commit it. Below it is the log, with undo.
import { leaflet as L } from "./leaflet.js";
import { card, choice, field, fit, get, h, newMap, post, put, table, tick, upload, words } from "./common.js";

const ROLES = [
  ["id", "Site id"],
  ["x", "x or longitude"],
  ["y", "y or latitude"],
  ["date", "Date"],
  ["top", "Top depth"],
  ["bottom", "Bottom depth"],
];

export default async function (main, { properties, surveys, srid }) {
  const survey = h("input", { list: "surveys" });
  const [crs, missing, sheet] = [h("input", { placeholder: `EPSG:${srid}` }), h("input"), h("input")];
  const order = choice([
    ["", "Detect"],
    ["dmy", "Day first"],
    ["mdy", "Month first"],
  ]);
  const decimal = choice([
    ["", "Detect"],
    [".", "Point"],
    [",", "Comma"],
  ]);
  const [profiles, replace, skip] = [0, 0, 0].map(() => h("input", { type: "checkbox" }));
  const check = h("button", { disabled: true, onclick: () => send(true) }, "Check");
  const commit = h("button", { class: "primary", disabled: true, onclick: () => send(false) }, "Commit");
  const [columnsCard, outcome, log, pane] = [card(), card(), card(), h("div", { class: "map small", hidden: true })];
  const chosen = (event) => (event.preventDefault(), take((event.dataTransfer ?? event.target).files[0]));
  put(
    main,
    h(
      "aside",
      { class: "card" },
      h(
        "label",
        { class: "drop", ondragover: (event) => event.preventDefault(), ondrop: chosen },
        "Drop a sheet here",
        h("input", { type: "file", onchange: chosen }),
      ),
      field("Survey", survey),
      h(
        "datalist",
        { id: "surveys" },
        surveys.map((each) => h("option", { value: each.name })),
      ),
      field("CRS of the coordinates", crs),
      tick("Rows are horizons of profiles", profiles),
      tick("Replace stored values", replace),
      tick("Skip faulty rows", skip),
      h(
        "details",
        {},
        h("summary", {}, "How to read the sheet"),
        field("Code for a missing value", missing),
        field("Dates", order),
        field("Decimal mark", decimal),
        field("Sheet of the workbook", sheet),
      ),
      check,
      commit,
    ),
    h("section", {}, outcome, columnsCard, pane, log),
  );
  const map = newMap(pane, srid);
  const dots = L.layerGroup().addTo(map);
  let file, columns, mended;

  async function take(dropped) {
    if (!dropped) return;
    [file, mended] = [await upload(dropped), new Map()];
    const found = await post("suggest", { file, mapping: { sheet: sheet.value } });
    const options = [...ROLES, ...properties.map((each) => [each.name, words(each.name)])];
    columns = found.columns
      .filter((each) => each.title)
      .map((each) => {
        const unit = h("input", { "aria-label": `Unit of ${each.title}` });
        const suggest = () => {
          const measured = properties.find(({ name }) => name === role.value);
          Object.assign(unit, { hidden: !measured, value: each.unit ?? "", placeholder: measured?.unit ?? "" });
        };
        const unassigned = ["", each.found ? `Found: ${each.found}` : "Not loaded"];
        const role = choice([unassigned, ...options], each.role, {
          "aria-label": `Meaning of ${each.title}`,
          onchange: suggest,
        });
        suggest();
        return { ...each, role, unit };
      });
    put(
      columnsCard,
      h("h2", {}, `${file}: ${found.rows} rows`),
      table(
        ["Column", "First rows", "Meaning", "Unit"],
        columns.map((each) => [each.title, each.cells.join(" · ").slice(0, 50), each.role, each.unit]),
      ),
    );
    put(outcome);
    [check.disabled, commit.disabled] = [false, true];
  }

  async function send(dryRun) {
    const mapping = {
      crs: crs.value,
      date_order: order.value,
      decimal: decimal.value,
      sheet: sheet.value,
      missing: missing.value ? [missing.value] : [],
    };
    for (const [role] of ROLES) mapping[role] = columns.find((each) => each.role.value === role)?.title ?? "";
    mapping.value = columns
      .filter((each) => !each.unit.hidden)
      .map((each) => `${each.role.value}=${each.title}:${each.unit.value}`);
    const done = await post("load", {
      file,
      mapping,
      survey: survey.value,
      mended: [...mended.values()],
      dry_run: dryRun,
      profiles: profiles.checked,
      replace: replace.checked,
      skip_invalid: skip.checked,
    });
    const cell =
      (row) =>
      ([title, value]) =>
        field(
          title,
          h("input", {
            value: mended.get(`${row} ${title}`)?.[2] ?? value,
            "aria-label": `Row ${row}, ${title}`,
            oninput: (event) => mended.set(`${row} ${title}`, [row, title, event.target.value]),
          }),
        );
    const verdict = !done.changes
      ? "All of this data is already stored."
      : dryRun
        ? `Ready to commit: ${done.changes}.`
        : `Stored as revision ${done.revision}: ${done.changes}.`;
    put(
      outcome,
      h(
        "p",
        { class: done.refused ? "error" : "good" },
        done.refused
          ? `Nothing was stored. Correct the ${done.fault_count === 1 ? "fault" : `${done.fault_count} faults`} ` +
            "here or in the file, and check again."
          : verdict,
      ),
      (done.notes ?? []).map((note) => h("p", {}, note)),
      done.faults.length > 0 &&
        table(
          ["Row", "Fault", "Cell"],
          done.faults.map((each) => [String(each.row), each.message, Object.entries(each.cells).map(cell(each.row))]),
        ),
    );
    commit.disabled = Boolean(done.refused) || !dryRun || !done.changes;
    pane.hidden = !done.points.length;
    dots.clearLayers();
    const renderer = L.canvas();
    for (const [x, y] of done.points)
      L.circleMarker([y, x], {
        renderer,
        radius: 4,
        weight: 1,
        color: "#23201c",
        fillColor: "#d9a441",
        fillOpacity: 1,
      }).addTo(dots);
    if (done.points.length)
      fit(
        map,
        [Math.min, Math.max].flatMap((end) => [0, 1].map((axis) => end(...done.points.map((point) => point[axis])))),
      );
    await showLog();
  }

  async function showLog() {
    const undo = (revision) =>
      h(
        "button",
        {
          "aria-label": `Undo revision ${revision}`,
          onclick: async () => {
            if (confirm(`Undo revision ${revision}?`)) await post("undo", { revision }).then(showLog);
          },
        },
        "Undo",
      );
    const rows = (await get("log")).map((each) => [
      each.revision,
      each.created_at.slice(0, 16),
      each.author,
      [each.summary, each.reason && `: ${each.reason}`, h("small", {}, each.changes)],
      each.revision > 1 && undo(each.revision),
    ]);
    put(log, h("h2", {}, "Log"), table(["Revision", "When", "By", "What", ""], rows));
  }
  await showLog();
}
