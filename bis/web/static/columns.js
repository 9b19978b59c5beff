// The table in which a person says what each column of a file holds. It edits the options of the load in place.
import { ask, box, choice, entry, field, h, named, number, options, row, slug, table, tick, valuesOf } from "./dom.js";
import { get, post } from "./server.js";
import { ROLES } from "./wording.js";

const listed = (column) => `${column.property}=${column.title}${column.given ? `:${column.given}` : ""}`;

// As many whole cells as fit: a number that was cut short would look like another number.
function firstCells([first = "", ...others]) {
  const shown = first.length > 50 ? `${first.slice(0, 50)}…` : first;
  return others.reduce((so, cell) => (so.length + cell.length < 48 ? `${so} · ${cell}` : so), shown);
}

// Gives a column another role, property or label, or with none of them leaves it out.
function assign(mapping, columns, column, meaning) {
  const isLong = columns.some((each) => each.is_analyte);
  for (const each of columns) if (["x", "y"].includes(each.role)) mapping[each.role] ??= each.title;
  if (column.role in ROLES) mapping[column.role] = "";
  if (meaning.role) mapping[meaning.role] = column.title;
  for (const each of columns) if (meaning.role && each.role === meaning.role) each.role = null;
  Object.assign(column, { role: null, property: null, label: null, given: null }, meaning);
  const measured = columns.filter((each) => each.property);
  mapping.value = isLong ? [] : measured.map(listed);
  mapping.analyte = measured.filter((each) => each.is_analyte).map(listed);
  mapping.label = columns.filter((each) => each.label).map((each) => `${each.label}=${each.title}`);
  mapping.ignore = (mapping.ignore ?? []).filter((each) => each !== column.title);
  if (!Object.keys(meaning).length) mapping.ignore.push(column.title);
}

function newProperty(title, overview) {
  const inputs = {
    name: entry(slug(title.replace(/[([].*/, "")), { required: true }),
    unit: entry(""),
    minimum: number(),
    maximum: number(),
    classes: entry(""),
    ordered: box(),
    whole_profile: box(),
  };
  const form = [
    field("Name of the property", inputs.name, "Lower-case letters, digits and underscores."),
    field("Unit in which it is stored", inputs.unit, "Such as mg/kg. Write 1 for a number that has no unit."),
    row(field("Least value", inputs.minimum), field("Greatest value", inputs.maximum)),
    field("Classes", inputs.classes, "In place of a unit: its codes, separated by commas."),
    tick("The classes have an order", inputs.ordered),
    tick("It belongs to the whole profile, and has no depth", inputs.whole_profile),
  ];
  return ask("New property", form, "Add the property", async () => {
    const given = valuesOf(inputs);
    if (!given.unit === !given.classes) throw new Error("Fill in either “Unit in which it is stored” or “Classes”.");
    await post("add_property", { ...given, classes: given.classes ? given.classes.split(/ *, */) : null });
    overview.properties = (await get("overview")).properties;
    return given.name;
  });
}

// `roles` are those that this kind of file can have. `changed` is called after each edit.
export function columnsTable(columns, mapping, roles, overview, changed) {
  const edit = (column, meaning) => (assign(mapping, columns, column, meaning), changed());
  const properties = named(overview.properties).map(([name, text]) => [`property:${name}`, text]);
  for (const name of overview.standard_lists)
    if (!overview.properties.some((each) => each.name === name))
      properties.push([`property:${name}`, name.replaceAll("_", " ")]);

  function meaningOf(column) {
    const isOpen = column.is_analyte && !column.property && !mapping.ignore?.includes(column.title);
    const now = column.property
      ? `property:${column.property}`
      : column.role
        ? `role:${column.role}`
        : column.label
          ? "label"
          : "";
    const group = (label, list) => list.length > 0 && h("optgroup", { label }, options(list, now));
    const own = column.is_analyte
      ? []
      : roles.map((role) => [
          `role:${role}`,
          role === "id" && roles.includes("map_unit") ? "Id of the polygon" : ROLES[role],
        ]);
    if (column.role && !roles.includes(column.role)) own.push([now, `Found: ${column.role.replaceAll("_", " ")}`]);
    async function onchange({ target }) {
      const [kind, name] = target.value.split(":");
      if (kind === "label") return edit(column, { label: slug(column.title) || "label" });
      if (kind !== "new") return edit(column, kind ? { [kind]: name } : {});
      const property = await newProperty(column.title, overview);
      if (property) edit(column, { property });
      else target.value = now;
    }
    return h(
      "select",
      { "aria-label": `Meaning of ${column.title}`, class: !now && "unused", "aria-invalid": isOpen && "true", onchange },
      isOpen && h("option", { disabled: true, selected: true }, "Choose…"),
      options([["", "Not loaded"], ...(column.is_analyte ? [] : [["label", "A label"]])], isOpen || now),
      group("Place, time and depth", own),
      group("Properties", properties),
      options([["new", "New property…"]], now),
    );
  }

  // No unit is ever chosen for the user: it is the file's own, or it has to be picked.
  function unitOf(column) {
    const { title, property, label, units, stated, given, needs_unit: isNeeded } = column;
    if (label) {
      const onchange = ({ target }) => edit(column, { label: target.value.trim() || label });
      return entry(label, { "aria-label": `Name of the label ${title}`, onchange });
    }
    if (!units) return "";
    const first = [
      "",
      stated ? `${stated}, as the file says` : isNeeded || given ? "Choose the unit…" : "As the file says",
    ];
    return choice([first, ...units], given ?? "", {
      "aria-label": `Unit of ${title}`,
      "aria-invalid": isNeeded && "true",
      onchange: ({ target }) => edit(column, { property, given: target.value }),
    });
  }

  const line = (column) => [
    h("strong", {}, column.is_analyte ? `Analyte ${column.title}` : column.title),
    h("span", { class: "quiet" }, firstCells(column.cells)),
    meaningOf(column),
    unitOf(column),
  ];
  return table(["Column", "First cells", "Meaning", "Unit"], columns.map(line), true);
}
