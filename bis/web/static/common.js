// What the pages share. Text only ever enters the page as text nodes, never as markup.
import { leaflet as L } from "./leaflet.js";

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), guarded(value));
    else if (name === "css") Object.assign(node.style, value);
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...nodes(children));
  return node;
}
const nodes = (children) => children.flat(9).filter((child) => child != null && child !== false && child !== "");
export const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const put = (node, ...children) => node.replaceChildren(...nodes(children));
export const card = (...children) => h("div", { class: "card" }, children);

export function say(text) {
  Object.assign(document.getElementById("message"), { textContent: text ?? "", hidden: !text });
}
export const guarded = (work) => async (event) => {
  try {
    say();
    await work(event);
  } catch (error) {
    say(error.message);
  }
};

async function answer(response) {
  if (response.status === 401) location.reload();
  const found = await response.json().catch(() => ({ error: "The server failed. See the terminal where it runs." }));
  if (!response.ok) throw new Error(found.error);
  return found;
}
export const address = (route, query = {}) => `/api/${route}?${new URLSearchParams(query)}`;
export const get = async (route, query) => answer(await fetch(address(route, query)));
export const post = async (route, body) =>
  answer(await fetch(`/api/${route}`, { method: "POST", body: JSON.stringify(body) }));
export const upload = async (file) =>
  (await answer(await fetch(address("upload", { name: file.name }), { method: "POST", body: file }))).file;
export const link = (page, query, text) => h("a", { href: `#${page}?${new URLSearchParams(query)}` }, text);

export const short = (value) =>
  typeof value !== "number"
    ? value
    : Math.abs(value) >= 1000
      ? Math.round(value).toLocaleString("en")
      : String(+value.toPrecision(4));
export const words = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");
export const field = (label, input, help) => h("label", {}, label, input, help && h("small", {}, help));
export const tick = (label, input) => h("label", { class: "tick" }, input, label);
export const choice = (options, chosen, attributes = {}) =>
  h(
    "select",
    attributes,
    options
      .map((each) => [each].flat())
      .map(([value, text]) => h("option", { value, selected: value === chosen }, text ?? value)),
  );
export const table = (titles, rows) =>
  h(
    "table",
    {},
    titles.length > 0 &&
      h(
        "tr",
        {},
        titles.map((title) => h("th", {}, title)),
      ),
    rows.map((row) =>
      h(
        "tr",
        {},
        row.map((cell) => h("td", {}, short(cell))),
      ),
    ),
  );

export function downloads(product, kind, isSpatial) {
  const formats =
    kind === "raster"
      ? ["tif", "png"]
      : isSpatial
        ? ["gpkg", ...(kind === "table" ? ["gpx"] : []), "csv", "pdf"]
        : ["csv", "xlsx"];
  return formats.map((format) => [
    h("a", { href: address("download", { product, format }), download: "" }, format.toUpperCase()),
    " ",
  ]);
}

// Maps are drawn in the database's own CRS, so a latitude here is a northing.
export function newMap(node, srid) {
  const crs = L.extend({}, L.CRS.Simple, { code: `EPSG:${srid}` });
  const map = L.map(node, { crs, minZoom: -13, maxZoom: 5, attributionControl: false, fadeAnimation: false }).setView(
    [0, 0],
    -5,
  );
  L.control.scale({ imperial: false }).addTo(map);
  const { baseUrl, baseLayer } = document.body.dataset;
  if (baseUrl) L.tileLayer.wms(baseUrl, { layers: baseLayer, minZoom: -13, zIndex: 0 }).addTo(map);
  return map;
}
export const tiles = (query, zIndex = 1) =>
  L.tileLayer(`${address("tile", query)}&z={z}&x={x}&y={y}`, { minZoom: -13, zIndex });
export function fit(map, [left, bottom, right, top]) {
  map.invalidateSize();
  if (left != null)
    map.fitBounds(
      [
        [bottom, left],
        [top, right],
      ],
      { padding: [12, 12], maxZoom: 1, animate: false },
    );
}
