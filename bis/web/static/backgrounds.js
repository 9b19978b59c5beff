// The background of every map: none, that of the server's operator, or a street map. The browser keeps the choice.
import * as L from "./leaflet.js";
import { choice, h } from "./dom.js";
import { get } from "./server.js";

const TILE = 256;
const DEEPEST_ZOOM = 19;
// Each has the address of a WMS with its layer, or that of web tiles with their name.
const [baseMap, streetMap] = ["baseMap", "streetMap"].map((name) => JSON.parse(document.body.dataset[name]));
const BACKGROUNDS = { ...(baseMap && { base: baseMap }), street: streetMap };
const chosen = () => localStorage.getItem("background") ?? (baseMap ? "base" : "");

function picture(url) {
  const image = Object.assign(new Image(), { referrerPolicy: "origin", src: url });
  return image.decode().then(() => image);
}

// Web tiles are in Web Mercator. Over one of our tiles, that differs from the database's CRS by a linear map.
async function drawWebTiles(canvas, template, { z, x, y }) {
  const corners = await get("web_corners", { z, x, y });
  if (corners.flat().includes(null)) return;
  const [origin, right, below] = corners;
  const zoom = Math.min(Math.round(-Math.log2(Math.hypot(right[0] - origin[0], right[1] - origin[1]))), DEEPEST_ZOOM);
  if (zoom < 0) return;
  const tiles = 2 ** zoom;
  const step = (corner) => [0, 1].map((axis) => (corner[axis] - origin[axis]) * tiles);
  const toWeb = new DOMMatrix([...step(right), ...step(below), ...origin.map((share) => share * tiles * TILE)]);
  const range = (axis) => {
    const shares = [origin[axis], right[axis], below[axis], right[axis] + below[axis] - origin[axis]];
    const [first, last] = [Math.min, Math.max].map((end) => Math.floor(end(...shares) * tiles));
    return Array.from({ length: Math.min(last - first + 1, 4) }, (_, index) => first + index).filter(
      (number) => number >= 0 && number < tiles,
    );
  };
  async function draw(column, row) {
    const image = await picture(L.Util.template(template, { z: zoom, x: column, y: row }));
    const context = canvas.getContext("2d");
    context.setTransform(toWeb.inverse().translate(column * TILE, row * TILE));
    context.drawImage(image, 0, 0, TILE + 0.5, TILE + 0.5); // they overlap a little, or their seams would show
  }
  await Promise.all(range(0).flatMap((column) => range(1).map((row) => draw(column, row))));
}

function layerOf([url, name]) {
  const options = { minZoom: -13, zIndex: 0 };
  if (!url.includes("{z}")) return L.tileLayer.wms(url, { layers: name, ...options });
  const layer = L.gridLayer(options);
  layer.createTile = (place, done) => {
    const canvas = h("canvas", { width: TILE, height: TILE });
    const failed = () => (done(null, canvas), layer.fire("tileerror"));
    drawWebTiles(canvas, url, place).then(() => done(null, canvas), failed);
    return canvas;
  };
  return layer;
}

export function addBackground(map) {
  const list = [["", "No background"], ...Object.entries(BACKGROUNDS).map(([key, [, name]]) => [key, name])];
  const select = choice(list, chosen(), { "aria-label": "Background", onchange });
  const credit = h("small");
  const control = Object.assign(L.control({ position: "bottomright" }), {
    onAdd: () => h("div", { class: "background" }, credit, select),
  });
  L.DomEvent.disableClickPropagation(control.addTo(map).getContainer());
  const layers = L.layerGroup().addTo(map);

  function onchange() {
    localStorage.setItem("background", select.value);
    for (const node of document.querySelectorAll(".map")) node.dispatchEvent(new Event("background"));
  }
  function show() {
    const background = BACKGROUNDS[chosen()];
    select.value = background ? chosen() : "";
    credit.textContent = background === streetMap ? "© OpenStreetMap contributors" : "";
    map.getContainer().classList.toggle("on-background", Boolean(background));
    layers.clearLayers();
    const failed = () => (credit.textContent = `${background[1]} cannot be reached.`);
    if (background) layerOf(background).on("tileerror", failed).addTo(layers);
  }
  map.getContainer().addEventListener("background", show);
  show();
}
