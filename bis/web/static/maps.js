// Maps are drawn in the database's own CRS, so Leaflet's latitude is a northing here.
import * as L from "./leaflet.js";
import { addBackground } from "./backgrounds.js";
import { guarded, h } from "./dom.js";
import { address } from "./server.js";

export const OUTLINE = { color: "#d7301f", weight: 2.5, fillOpacity: 0.05, interactive: false };
export const pane = (label, size = "small") => h("div", { class: `map ${size}`, role: "group", "aria-label": label });

// The node must be on the page already.
export function newMap(node, srid) {
  const crs = L.extend({}, L.CRS.Simple, { code: `EPSG:${srid}` });
  const quiet = { attributionControl: false, fadeAnimation: false, zoomAnimation: false, doubleClickZoom: false };
  const map = L.map(node, { crs, minZoom: -13, maxZoom: 5, zoomSnap: 0.25, ...quiet }).setView([0, 0], -5);
  L.control.scale({ imperial: false }).addTo(map);
  new ResizeObserver(() => node.offsetParent && map.invalidateSize({ animate: false })).observe(node);
  addBackground(map);
  // Enter is a click at the centre, which the style sheet marks while the map has the keyboard's focus.
  node.addEventListener("keydown", ({ key, target }) => {
    if (key === "Enter" && target === node) map.fire("click", { latlng: map.getCenter() });
  });
  return map;
}

export const group = (map) => L.layerGroup().addTo(map);
export const tiles = (query, zIndex = 1, opacity = 1) =>
  L.tileLayer(`${address("tile", query)}&z={z}&x={x}&y={y}`, {
    minZoom: -13,
    zIndex,
    opacity,
    className: zIndex === 1 ? "filling" : "",
  });
export const outline = (shape) => L.geoJSON(shape, OUTLINE);
export const onClick = (map, work) =>
  map.on(
    "click",
    guarded(({ latlng }) => work(latlng.lng, latlng.lat)),
  );
// Marks a place, and leaves it visible.
export function ring(layers, x, y) {
  for (const [color, weight] of [
    ["#fff", 5],
    ["#23201c", 2],
  ])
    L.circleMarker([y, x], { radius: 9, color, weight, fill: false, interactive: false }).addTo(layers);
}

export function fit(map, [left, bottom, right, top], maxZoom = 1) {
  map.invalidateSize();
  if (left != null)
    map.fitBounds(
      [
        [bottom, left],
        [top, right],
      ],
      { padding: [16, 16], maxZoom, animate: false },
    );
}
export function boundsOf(points) {
  if (!points.length) return [];
  const extreme = (pick, axis) => points.reduce((soFar, point) => pick(soFar, point[axis]), points[0][axis]);
  return [extreme(Math.min, 0), extreme(Math.min, 1), extreme(Math.max, 0), extreme(Math.max, 1)];
}

export function dot(layers, x, y, fillColor = "#d9a441", radius = 5) {
  const renderer = (layers.canvas ??= L.canvas());
  const style = { renderer, radius, weight: 1, color: "#23201c", fillColor, fillOpacity: 1 };
  return L.circleMarker([y, x], style).addTo(layers);
}

export function pin(map, x, y, title, moved) {
  const icon = L.divIcon({ className: "pin", iconSize: [26, 26] });
  const marker = L.marker([y, x], { icon, title, draggable: Boolean(moved), keyboard: false }).addTo(map);
  return marker.on(
    "dragend",
    guarded(() => moved(marker.getLatLng().lng, marker.getLatLng().lat)),
  );
}

// Shows the corners of an area that is being drawn.
export function sketchArea(layers, corners) {
  const places = corners.map(([x, y]) => [y, x]);
  layers.clearLayers().addLayer(L.polygon(places, OUTLINE));
  for (const place of places) L.circleMarker(place, { ...OUTLINE, radius: 3 }).addTo(layers);
}
