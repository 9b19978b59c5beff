// The table in which a person says what each column of a file holds. It edits the options of the load in place.
import {
  ask,
  box,
  choice,
  entry,
  field,
  h,
  named,
  number,
  options,
  row,
  slug,
  spoken,
  table,
  tick,
  valuesOf,
} from "./dom.js";
import { get, post } from "./server.js";

const MOST_CHARACTERS = 50;

// A column as the options `value` and `analyte` name it. `given` is the unit that the user chose, and
// `parts` names the three columns of a colour.
const asPair = ({ property, title, parts, given }) => `${property}=${parts ?? title}${given ? `:${given}` : ""}`;

// As many whole cells as fit: a number that was cut short would look like another number.
function firstCells([first = "", ...others]) {
  let shown = first.length > MOST_CHARACTERS ? `${first.slice(0, MOST_CHARACTERS)}…` : first;
  for (const cell of others) if (shown.length + cell.length < MOST_CHARACTERS - 2) shown += ` · ${cell}`;
  return shown;
}

// Gives a column another role, property or label, or with none of them leaves it out.
function assign(mapping, columns, roles, edited, meaning) {
  // The coordinates are found as a pair, so both are named before either can change.
  for (const { role, title } of columns) if (role === "x" || role === "y") mapping[role] ??= title;
  if (edited.role in roles) mapping[edited.role] = "";
  if (meaning.role) {
    mapping[meaning.role] = edited.title;
    for (const column of columns) if (column.role === meaning.role) column.role = null;
  }
  Object.assign(edited, { role: null, property: null, label: null, given: null }, meaning);

  const hasRowPerResult = columns.some((column) => column.is_analyte);
  const measured = columns.filter((column) => column.property);
  mapping.value = hasRowPerResult ? [] : measured.map(asPair);
  mapping.analyte = measured.filter((column) => column.is_analyte).map(asPair);
  mapping.label = columns.filter(({ label }) => label).map(({ label, title }) => `${label}=${title}`);
  mapping.ignore = (mapping.ignore ?? []).filter((title) => title !== edited.title);
  if (!Object.keys(meaning).length) mapping.ignore.push(edited.title);
}

// The value of the entry under “Meaning” that a column has.
function chosenMeaning({ property, role, label }) {
  if (property) return `property:${property}`;
  if (role) return `role:${role}`;
  return label ? "label" : "";
}

// A property's name has only a to z, so for a title in another script the user must think of one.
function propertyName(title) {
  const name = slug(
    title
      .replace(/[([].*/, "")
      .normalize("NFD")
      .replace(/\p{M}/gu, ""),
  ).replace(/^[_\d]+/, "");
  return /^\w+$/.test(name) ? name : "";
}

// A name for a column's label, which no other column has.
function labelName(column, columns) {
  const name = slug(column.title) || "label";
  const taken = columns.filter((other) => other !== column).map(({ label }) => label);
  return [name, ...taken.map((_, index) => `${name}_${index + 2}`)].find((free) => !taken.includes(free));
}

function newProperty(title, overview) {
  const inputs = {
    name: entry(propertyName(title), { required: true }),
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
    const typed = valuesOf(inputs);
    if (!typed.unit === !typed.classes) throw new Error("Fill in either “Unit in which it is stored” or “Classes”.");
    await post("add_property", { ...typed, classes: typed.classes ? typed.classes.split(/ *, */) : null });
    overview.properties = (await get("overview")).properties;
    return typed.name;
  });
}

// `roles` has a label for each role that this kind of file can have. `changed` is called after each edit.
// `offers` says whether a column may also be one of the `labels` or the `properties`.
export function columnsTable(columns, mapping, roles, overview, changed, offers = { labels: true, properties: true }) {
  function edit(column, meaning) {
    assign(mapping, columns, roles, column, meaning);
    changed();
  }
  const properties = named(overview.properties).map(([name, text]) => [`property:${name}`, text]);
  for (const name of overview.standard_lists)
    if (!overview.properties.some((property) => property.name === name))
      properties.push([`property:${name}`, spoken(name)]);

  function meaningOf(column) {
    const isOpen = column.is_analyte && !column.property && !mapping.ignore?.includes(column.title);
    const now = chosenMeaning(column);
    const group = (label, list) => list.length > 0 && h("optgroup", { label }, options(list, now));
    const roleChoices = column.is_analyte ? [] : Object.entries(roles).map(([role, label]) => [`role:${role}`, label]);
    if (column.role && !(column.role in roles)) roleChoices.push([now, `Found: ${column.role.replaceAll("_", " ")}`]);
    async function onchange({ target }) {
      const [kind, name] = target.value.split(":");
      if (kind === "label") return edit(column, { label: labelName(column, columns) });
      if (kind !== "new") return edit(column, kind ? { [kind]: name } : {});
      const property = await newProperty(column.title, overview);
      if (property) edit(column, { property });
      else target.value = now;
    }
    return h(
      "select",
      {
        "aria-label": `Meaning of ${column.title}`,
        class: !now && "unused",
        "aria-invalid": isOpen && "true",
        onchange,
      },
      isOpen && h("option", { disabled: true, selected: true }, "Choose…"),
      options(
        [["", "Not loaded"], ...(column.is_analyte || !offers.labels ? [] : [["label", "A label"]])],
        isOpen || now,
      ),
      group("Place, time and depth", roleChoices),
      offers.properties && [group("Properties", properties), options([["new", "New property…"]], now)],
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
    let unchosen = isNeeded || given ? "Choose the unit…" : "As the file says";
    if (stated) unchosen = `${stated}, as the file says`;
    return choice([["", unchosen], ...units], given ?? "", {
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
  return table(["Column", "First cells", "Meaning", "Unit"], columns.map(line));
}
