// The table of the field data, linked to a map and to the drawing of a profile.
import {
  actions,
  box,
  button,
  card,
  choice,
  column,
  counted,
  depthOf,
  entry,
  field,
  guarded,
  h,
  heading,
  more,
  named,
  number,
  put,
  quiet,
  row,
  shownUnit,
  spoken,
  table,
  tabs,
  tick,
  valuesOf,
  words,
} from "./dom.js";
import { analysisOf, corrector, hasAnalysis } from "./corrections.js";
import { boundsOf, dot, fit, group, newMap, onClick, pane, tiles } from "./maps.js";
import { FORMATS, download, get, here, latestOnly, link, pick, remember } from "./server.js";
import { sketches } from "./sketch.js";

const EDGES = ["left", "bottom", "right", "top"];
const TITLES = {
  observations: { site: "Site", survey: "Survey", property: "Property", value: "Value", depth: "Depth", date: "Date" },
  sites: { site: "Site", survey: "Survey", x: "x", y: "y", stratum: "Stratum" },
};

// The links between the pages about the data.
export const dataTabs = (current) =>
  tabs(
    "Data",
    Object.entries({ data: "Table", findings: "Findings", history: "History" }).map(([page, title]) =>
      link(page, {}, title, { "aria-current": page === current && "page" }),
    ),
  );

export default async function (page, { surveys, properties, srid, may }, query) {
  const inputs = {
    table: choice(
      [
        ["", "Observations"],
        ["sites", "Sites"],
      ],
      query.table,
    ),
    survey: choice([["", "All"], ...surveys.map(({ name }) => name)], query.survey),
    property: choice(
      [["", "All"], ...named(properties.filter((measured) => measured.is_used && !measured.is_derived))],
      query.property,
    ),
    site: entry(query.site, { type: "search" }),
    aliquot: entry(query.aliquot, { type: "search" }),
    ...Object.fromEntries(["least", "most", "top_cm", "bottom_cm"].map((key) => [key, number(query[key])])),
    ...Object.fromEntries(
      ["first_year", "last_year"].map((key) => [key, number(query[key], { step: 1, min: 1, max: 9999 })]),
    ),
  };
  const inView = box(query.left);
  const [outcome, list, chosen, place] = [card(), card(), card(), pane("The sites")];
  const narrower = more(
    "More filters",
    row(
      field("Value from", inputs.least),
      field("Value to", inputs.most),
      field("Depth from (cm)", inputs.top_cm),
      field("Depth to (cm)", inputs.bottom_cm),
      field("Year from", inputs.first_year),
      field("Year to", inputs.last_year),
      field("Sample number contains", inputs.aliquot),
    ),
  );
  narrower.open = [...narrower.querySelectorAll("input")].some(({ value }) => value);
  const filters = h(
    "form",
    { class: "card", onchange: () => filter(), onsubmit: () => filter() },
    row(
      field("Show", inputs.table),
      field("Survey", inputs.survey),
      field("Property", inputs.property),
      field("Site id contains", inputs.site),
    ),
    narrower,
    h("button", { hidden: true }),
  );
  const beside = column(card(place, tick("Only the rows in this view", inView)), chosen);
  put(page, column(dataTabs("data"), outcome, filters, h("div", { class: "pair wide-first" }, list, beside)));
  const map = newMap(place, srid);
  const [all, dots, marked] = [group(map), group(map), group(map)];
  const correct = corrector(outcome, may, () => Promise.all([show(), showSite()]));
  const [latestRows, latestSite] = ["rows", "site"].map((route) => latestOnly((asked) => get(route, asked)));
  const change = (changes, minor) => (remember(changes, minor), Promise.all([show(), showSite()]));

  function filter(minor) {
    const edges = inView.checked
      ? map
          .getBounds()
          .toBBoxString()
          .split(",")
          .map((edge) => (+edge).toFixed(1))
      : [];
    const sort = (inputs.table.value || "") === (here().query.table ?? "") ? {} : { sort: null, descending: null };
    return change(
      {
        ...valuesOf(inputs),
        ...Object.fromEntries(EDGES.map((edge, index) => [edge, edges[index]])),
        ...sort,
        offset: null,
      },
      minor,
    );
  }

  // A download takes the filters from their boxes, since one may be typed and not yet entered. Pressing a link enters
  // it, so the links are never drawn again: that would lose the press.
  const downloadQuery = (format) => ({
    ...valuesOf(inputs),
    ...pick(here().query, [...EDGES, "sort", "descending"]),
    format,
  });
  const downloadLinks = h(
    "span",
    { class: "links" },
    "Download all:",
    ["csv", "xlsx", "gpkg"].map((format) => download(FORMATS[format], "download_rows", () => downloadQuery(format))),
  );
  const [rowCount, rowsShown] = [h("h2", { "aria-live": "polite" }), h("div")];
  put(list, h("div", { class: "title" }, rowCount, downloadLinks), rowsShown);

  async function show() {
    const asked = pick(here().query, [...Object.keys(inputs), ...EDGES, "sort", "descending", "offset"]);
    const [kind, offset] = [asked.table ?? "observations", +(asked.offset ?? 0)];
    list.ariaBusy = "true";
    const {
      rows,
      count,
      is_all_counted: isAll,
      page: size,
      revision,
    } = await latestRows(asked).finally(() => (list.ariaBusy = null));
    const head = ([sort, title]) => {
      const order = asked.sort === sort && (asked.descending ? "descending" : "ascending");
      const onclick = () => change({ sort, descending: order === "ascending", offset: null });
      return h("th", { scope: "col", "aria-sort": order }, button(title, onclick, { class: "plain" }));
    };
    const withSamples = rows.some(hasAnalysis);
    const lastTitles = kind === "sites" ? ["Labels"] : [...(withSamples ? ["Sample"] : []), ""];
    const line = (record) => [
      button(record.site, () => select(record), { class: "plain" }),
      record.survey,
      ...(kind === "sites"
        ? [
            record.x.toFixed(1),
            record.y.toFixed(1),
            record.stratum,
            Object.entries(record.labels ?? {})
              .map((pair) => pair.join(": "))
              .join(", "),
          ]
        : [
            words(record.property),
            h(
              "span",
              { class: "whole" },
              h("strong", {}, record.shown),
              " ",
              h("span", { class: "quiet" }, shownUnit(record.unit)),
            ),
            h("span", { class: "whole" }, depthOf(record)),
            h("span", { class: "whole" }, record.visit),
            ...(withSamples ? [analysisOf(record)] : []),
            may.edit &&
              button("Correct", () => correct.value({ ...record, revision }), {
                class: "plain",
                "aria-label": `Correct ${spoken(record.property)} of ${record.site} ${depthOf(record)}`.trim(),
              }),
          ]),
    ];
    const total = isAll ? counted(count, kind.slice(0, -1)) : `over ${counted(count - 1, kind.slice(0, -1))}`;
    rowCount.textContent = rows.length
      ? `${(offset + 1).toLocaleString("en")} to ${(offset + rows.length).toLocaleString("en")} of ${total}`
      : "No row passes the filters";
    downloadLinks.hidden = !rows.length;
    put(
      rowsShown,
      rows.length > 0 && table([...Object.entries(TITLES[kind]).map(head), ...lastTitles], rows.map(line), "brief"),
      (offset > 0 || count > size) &&
        actions(
          button("Previous", () => change({ offset: Math.max(offset - size, 0) || null }), { disabled: !offset }),
          button("Next", () => change({ offset: offset + size }), { disabled: offset + size >= count }),
        ),
    );
    dots.clearLayers();
    for (const { x, y } of rows) dot(dots, x, y);
    if (!asked.left) fit(map, boundsOf(rows.map(({ x, y }) => [x, y])), 0);
  }

  async function select({ survey, site }) {
    remember({ chosen: site, of: survey });
    await showSite();
    chosen.scrollIntoView({ block: "nearest" });
  }

  async function showSite() {
    const { chosen: site, of: survey } = here().query;
    marked.clearLayers();
    const details = site && (await latestSite({ survey, site }).catch(() => null));
    if (!details)
      return put(
        chosen,
        quiet("Choose a site in the table or on the map to see its profile. The rows on this page are yellow."),
      );
    dot(marked, details.x, details.y, "#d7301f", 8);
    if (!map.getBounds().contains([details.y, details.x])) map.panTo([details.y, details.x], { animate: false });
    put(
      chosen,
      h("div", { class: "title" }, heading(`Site ${site}`), link("site", { survey, site }, "Open the site")),
      sketches(details, chosen.parentElement.clientWidth - 30),
    );
  }

  onClick(map, async (x, y) => {
    const [near] = (await get("values_at", { x, y, reach: 12 / 2 ** map.getZoom(), products: "," })).sites;
    if (near) await select(near);
  });
  if (query.left)
    map.fitBounds(
      [
        [query.bottom, query.left],
        [query.top, query.right],
      ],
      { animate: false },
    );
  inView.addEventListener(
    "change",
    guarded(() => filter()),
  );
  map.on(
    "moveend",
    guarded(() => inView.checked && filter(true)),
  );
  all.addLayer(tiles({ product: "sites" }));
  await show();
  await showSite();
}
