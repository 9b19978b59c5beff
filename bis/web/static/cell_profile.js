// The depth ranges of a map at one place: a band between the 90% limits of each, with a line at its mean.
import { depthOf, h, short, svg, table, titleWithUnit } from "./dom.js";

const [WIDTH, HEIGHT, LEFT, TOP] = [240, 150, 34, 18];
const rounded = (value) => short(+value.toPrecision(3));

export function cellProfile({ unit, layers }) {
  if (layers.length < 2) return null;
  const extent = (lowest, highest) => [Math.min(...layers.map(lowest)), Math.max(...layers.map(highest))];
  const [least, most] = extent(
    ({ p05 }) => p05,
    ({ p95 }) => p95,
  );
  const [top, bottom] = extent(
    ({ top_cm: cm }) => cm,
    ({ bottom_cm: cm }) => cm,
  );
  const x = (value) => LEFT + ((WIDTH - LEFT - 4) * (value - least)) / (most - least || 1);
  const y = (cm) => TOP + ((HEIGHT - TOP - 6) * (cm - top)) / (bottom - top);
  const band = ({ top_cm: from, bottom_cm: to, mean, p05, p95 }) => [
    svg("rect", { x: x(p05), width: x(p95) - x(p05), y: y(from), height: y(to) - y(from), fill: "#ddd3c4" }),
    svg("line", { x1: x(mean), x2: x(mean), y1: y(from), y2: y(to), stroke: "#5b4327", "stroke-width": 2 }),
  ];
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, width: WIDTH, height: HEIGHT, "font-size": 11, "aria-hidden": "true" },
    layers.map(band),
    svg("text", { x: LEFT, y: 11 }, rounded(least)),
    svg("text", { x: WIDTH - 4, y: 11, "text-anchor": "end" }, rounded(most)),
    [top, bottom].map((cm) => svg("text", { x: LEFT - 4, y: y(cm) + 4, "text-anchor": "end" }, cm)),
  );
  const rows = layers.map((layer) => [
    depthOf(layer),
    rounded(layer.mean),
    `${rounded(layer.p05)} to ${rounded(layer.p95)}`,
  ]);
  const titles = ["Depth", titleWithUnit("Mean", unit), "90% limits"];
  return [h("h3", {}, "The profile there"), picture, table(titles, rows, "narrow")];
}
