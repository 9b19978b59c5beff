// What a product was made from, as a graph.
import { svg } from "./dom.js";

const FILLS = { product: "#dcefe5", run: "#fdf1d8", data: "#dde8f4", file: "#f0ece5" };

// Sources on the left. A node that is used twice is drawn once, and revisions are left out.
export function lineageGraph(root) {
  const [nodes, edges] = [new Map(), new Set()];
  (function visit(node, user, depth) {
    if (node.type === "revision") return node.inputs.forEach((child) => visit(child, user, depth));
    const key = [node.type, node.name, node.sha256, node.rows].join(" ");
    nodes.set(key, { ...node, depth: Math.max(depth, nodes.get(key)?.depth ?? 0) });
    if (user) edges.add(JSON.stringify([key, user]));
    node.inputs.forEach((child) => visit(child, key, depth + 1));
  })(root, null, 0);
  // A run that is repeated comes without its inputs, and these must still stand to the left of it.
  const links = [...edges].map((each) => JSON.parse(each).map((key) => nodes.get(key)));
  for (let pass = 0; pass < nodes.size; pass++)
    for (const [source, user] of links) source.depth = Math.max(source.depth, user.depth + 1);
  const all = [...nodes.values()];
  const [deepest, counts] = [Math.max(...all.map((each) => each.depth)), []];
  for (const node of all)
    Object.assign(node, {
      x: 2 + (deepest - node.depth) * 215,
      y: 50 * (counts[node.depth] = (counts[node.depth] ?? 0) + 1) - 48,
    });
  const edge = ([from, to]) =>
    svg("path", {
      d: `M${from.x + 180},${from.y + 19} C${from.x + 205},${from.y + 19} ${to.x - 25},${to.y + 19} ${to.x},${to.y + 19}`,
      fill: "none",
      stroke: "#9a9184",
    });
  const box = ({ x, y, type, name, rows, method_revision: revision }) => [
    svg("rect", { x, y, width: 180, height: 38, rx: 5, fill: FILLS[type], stroke: "#bdb4a7" }, svg("title", {}, name)),
    svg(
      "text",
      { x: x + 8, y: y + 16, "font-weight": 600 },
      name.replace("observations of ", "").replace(/^(.{22}).{2,}/, "$1…"),
    ),
    svg(
      "text",
      { x: x + 8, y: y + 31 },
      revision ? `run, method revision ${revision}` : rows == null ? type : `${rows} rows`,
    ),
  ];
  const [width, height] = [deepest * 215 + 184, 50 * Math.max(...counts.filter(Boolean))];
  return svg(
    "svg",
    {
      viewBox: `0 0 ${width} ${height}`,
      css: { width: "100%", maxWidth: `${width}px`, minWidth: `${0.75 * width}px` },
      role: "img",
      "aria-label": "Lineage",
    },
    links.map(edge),
    all.map(box),
  );
}
