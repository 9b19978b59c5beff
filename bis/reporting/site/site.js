// The public's page: a choice of map, depth and year, its legend, and the value at a click.
import { along, valuesAt } from "./cells.js";

const SIDE = 256;
const byId = (id) => document.getElementById(id);
const { maps, background } = JSON.parse(byId("content").textContent);
const OFFLINE = "A part of the map could not be fetched. Check your connection.";
const shown = (number) =>
  number.toLocaleString("en", Math.abs(number) < 1000 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });

function node(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function colouring({ classes, colours, low, high }) {
  const byCode = new Map(classes?.map(([code], index) => [code, colours[index]]));
  const last = colours.length - 1;
  if (classes) return (value) => byCode.get(value);
  return (value) => colours[Math.max(0, Math.min(last, Math.round(((value - low) / (high - low)) * last)))];
}

// Draws each of the screen's tiles from the coarsest cells that are about as fine as its pixels.
async function paint(canvas, view, { x, y, z }, map, variant) {
  const degreesAt = (across, down) => view.unproject([x * SIDE + across + 0.5, y * SIDE + down + 0.5], z);
  const longitudes = Array.from({ length: SIDE }, (_, across) => degreesAt(across, 0).lng);
  const places = longitudes.flatMap((_, down) => longitudes.map(along(degreesAt(0, down).lat, variant)));
  const [[, west], [, east]] = variant.box;
  const cellsInPixel = (variant.width * (longitudes[1] - longitudes[0])) / (east - west);
  const step = variant.steps.findLast((cells) => cells <= 1.5 * cellsInPixel) ?? 1;
  const [image, colourOf] = [new ImageData(SIDE, SIDE), colouring(map)];
  (await valuesAt(places, variant.tiles, variant, step)).forEach((value, pixel) => {
    const colour = colourOf(value);
    if (!colour) return;
    image.data.set(colour, 4 * pixel);
    image.data[4 * pixel + 3] = 255;
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function layerOf(view, map, variant) {
  const layer = L.gridLayer({ bounds: variant.box, opacity: background.address ? 0.75 : 1, zIndex: 2 });
  layer.createTile = (coordinates, done) => {
    const canvas = Object.assign(document.createElement("canvas"), { width: SIDE, height: SIDE });
    paint(canvas, view, coordinates, map, variant)
      .catch(() => byId("answer").replaceChildren(OFFLINE))
      .then(() => done(null, canvas));
    return canvas;
  };
  return layer;
}

function legendOf({ classes, colours, low, high, unit }) {
  const coloured = (className, fill) => {
    const box = node("div", className);
    box.style.background = fill;
    return box;
  };
  const css = colours.map((colour) => `rgb(${colour})`);
  if (classes) return classes.map(([, name], index) => node("div", "", coloured("swatch", css[index]), name));
  const ticks = [low, (low + high) / 2, high].map((value) => node("span", "", `${shown(value)} ${unit}`));
  return [coloured("ramp", `linear-gradient(to right, ${css})`), node("div", "ticks", ...ticks)];
}

async function answerAt({ lat, lng }, map, variant) {
  const place = [along(lat, variant)(lng)];
  const read = async (tiles) => (await valuesAt(place, tiles, variant))[0];
  const [value, lower, upper] = await Promise.all([variant.tiles, ...variant.limits].map(read));
  if (Number.isNaN(value)) return ["The map has no value here."];
  const text = map.classes ? new Map(map.classes).get(value) : `${shown(value)} ${map.unit}`;
  const limits = `The true value lies between ${shown(lower ?? 0)} and ${shown(upper ?? 0)} ${map.unit} nine times in ten.`;
  return [node("strong", "", text ?? String(value)), node("br", ""), variant.limits.length ? limits : ""];
}

// Fills a list of choices, and keeps the one that is wanted if it is among them. With only one, it is mere information.
function offer(id, options, wanted) {
  const list = byId(id);
  list.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  list.value = options.some(([value]) => value === wanted) ? wanted : options[0][0];
  list.parentElement.hidden = !options[0][1];
  return list.value;
}

function start() {
  const view = L.map("map", { attributionControl: Boolean(background.credit), zoomSnap: 0.25, maxZoom: 22 });
  L.control.scale({ imperial: false }).addTo(view);
  if (background.address) {
    const attribution = node("span", "", background.credit).innerHTML; // Leaflet takes it as HTML
    L.tileLayer(background.address, { attribution, maxNativeZoom: 18, maxZoom: 22 }).addTo(view);
  }
  const dot = L.circleMarker([0, 0], { radius: 6, color: "#111", weight: 2, fillColor: "#fff", fillOpacity: 0.4, interactive: false });
  let map, variant, layer, asked;

  async function ask(place) {
    const question = (asked = L.latLng(place.lat, place.lng));
    dot.setLatLng(question).addTo(view);
    const words = await answerAt(question, map, variant).catch(() => [OFFLINE]);
    if (asked === question) byId("answer").replaceChildren(...words);
  }

  function show(wanted) {
    const isShared = ({ title }) => maps.filter((other) => other.title === title).length > 1;
    const titles = maps.map((one) => [one.id, isShared(one) ? `${one.title} (${one.source})` : one.title]);
    const which = offer("which", titles, wanted.get("map"));
    map = maps.find(({ id }) => id === which);
    const distinct = (variants, key) => [...new Set(variants.map((one) => one[key]))].map((text) => [text, text]);
    const depth = offer("depth", distinct(map.variants, "depth"), wanted.get("depth"));
    const ofDepth = map.variants.filter((one) => one.depth === depth).reverse(); // the latest year first
    const year = offer("year", distinct(ofDepth, "year"), wanted.get("year"));
    const isFirst = !variant;
    variant = ofDepth.find((one) => one.year === year);
    history.replaceState(null, "", `#${new URLSearchParams({ map: which, depth, year })}`);

    if (isFirst || !view.getBounds().intersects(variant.box)) view.fitBounds(variant.box, { animate: false });
    layer?.remove();
    layer = layerOf(view, map, variant).addTo(view);
    byId("legend").replaceChildren(...legendOf(map));
    byId("accuracy").textContent = variant.accuracy;
    byId("trust").hidden = !variant.accuracy;
    byId("download").href = variant.download;
    if (asked) ask(asked);
    else byId("answer").replaceChildren("Click or tap the map for the value there.");
  }

  const chosen = () => new URLSearchParams({ map: byId("which").value, depth: byId("depth").value, year: byId("year").value });
  document.querySelector(".choices").onchange = () => show(chosen());
  view.on("click", ({ latlng }) => ask(latlng));
  view.on("keypress", ({ originalEvent: { key, target } }) => key === "Enter" && target.id === "map" && ask(view.getCenter()));
  show(new URLSearchParams(location.hash.slice(1)));
}

if (maps.length) start();
