// The tables that go with a polygon map: which they are, and what their columns hold.
import { columnsTable } from "./columns.js";
import { choice, field, h, heading, quiet, row } from "./dom.js";
import { pick } from "./server.js";

// `tables` has, by the option that names a table, its `source` and the options of its columns.
// These are the options of the load. The typical values are those of the layers, or else of the legend.
export function legendOptions(tables, form) {
  const named = Object.entries(form.legend_tables).filter(([name]) => tables[name]?.source);
  const ofTable = ([name, roles]) => ({ [name]: tables[name].source, ...pick(tables[name], roles) });
  const withValues = tables.layers?.source ? tables.layers : tables.legend;
  return Object.assign({ typical: (withValues?.source && withValues.value) || [] }, ...named.map(ofTable));
}

// `preview` is the server's, with the `sources` on offer and the `legend_columns`. `changed` is called after each edit.
export function legendControls(tables, form, { sources, legend_columns: columnsOf }, overview, changed) {
  if (!sources?.length) return null;
  const list = [
    ["", "None"],
    ...sources.map((source) => [source, source.replace(/^#/, "Its layer ").replace("#", ", ")]),
  ];
  const described = (name) => form.controls.find((control) => control.name === name);
  function sourceOf(name) {
    const onchange = ({ target }) => ((tables[name] = { source: target.value }), changed());
    return field(described(name).label, choice(list, tables[name]?.source, { onchange }), described(name).hint);
  }
  function columnsIn([name, roles]) {
    const hasValues = name === (tables.layers?.source ? "layers" : "legend");
    const offers = { labels: false, properties: hasValues };
    return (
      columnsOf[name] && [
        h("h3", {}, described(name).label),
        columnsTable(columnsOf[name], tables[name], pick(form.roles, roles), overview, changed, offers),
      ]
    );
  }
  return [
    heading("Its legend"),
    quiet("With these tables, a property can be mapped from the typical values of each soil."),
    row(Object.keys(form.legend_tables).map(sourceOf)),
    Object.entries(form.legend_tables).map(columnsIn),
  ];
}
