// What a product was made from, as a graph.
import { layerOf } from "./catalogue.js";
import { counted, quiet, svg, words } from "./dom.js";

const FILLS = { product: "#dcefe5", run: "#fdf1d8", data: "#dde8f4", file: "#f0ece5" };
const [BOX_WIDTH, BOX_HEIGHT] = [180, 38];
const [COLUMN_STEP, ROW_STEP] = [215, 50];
const [MARGIN, INDENT, PHONE_WIDTH] = [2, 24, 600];

// The tree's nodes, each once and without the revisions, and its edges as [source, user]. The root has the depth 0.
function graphOf(root) {
  const nodes = new Map();
  const edgeKeys = new Set();
  function visit(node, userKey, depth) {
    if (node.type === "revision") return node.inputs.forEach((source) => visit(source, userKey, depth));
    const key = [node.type, node.name, node.sha256, node.rows].join(" ");
    nodes.set(key, { ...node, depth: Math.max(depth, nodes.get(key)?.depth ?? 0) });
    if (userKey) edgeKeys.add(JSON.stringify([key, userKey]));
    node.inputs.forEach((source) => visit(source, key, depth + 1));
  }
  visit(root, null, 0);
  const edges = [...edgeKeys].map((ends) => JSON.parse(ends).map((key) => nodes.get(key)));
  // A run that is repeated comes without its inputs, and these must still stand to the left of it.
  for (let pass = 0; pass < nodes.size; pass++)
    for (const [source, user] of edges) source.depth = Math.max(source.depth, user.depth + 1);
  return { nodes: [...nodes.values()], edges };
}

function curve([source, user]) {
  const [fromX, fromY] = [source.x + BOX_WIDTH, source.y + BOX_HEIGHT / 2];
  const [toX, toY] = [user.x, user.y + BOX_HEIGHT / 2];
  const d = `M${fromX},${fromY} C${fromX + 25},${fromY} ${toX - 25},${toY} ${toX},${toY}`;
  return svg("path", { d, fill: "none", stroke: "#9a9184" });
}

function elbow([source, user]) {
  const d = `M${source.x + INDENT / 2},${source.y + BOX_HEIGHT} V${user.y + BOX_HEIGHT / 2} H${user.x}`;
  return svg("path", { d, fill: "none", stroke: "#9a9184" });
}

function captionOf({ type, name, rows, method_revision: edition }) {
  const [, version] = name.match(/@(\d+)$/) ?? [];
  if (edition) return `run ${version}, method edition ${edition}`;
  if (rows != null) return counted(rows, "row");
  return version ? `version ${version}` : type;
}

function titleOf({ type, name, request }) {
  if (request?.property) return words(request.property);
  if (type === "file") return name;
  const [job, layer] = name.replace(/@\d+$/, "").split("/");
  return layer ? `${job}, ${layerOf({ name: layer })}` : job;
}

function box(node) {
  const { x, y, type, name } = node;
  const title = titleOf(node);
  const frame = { x, y, width: BOX_WIDTH, height: BOX_HEIGHT, rx: 5, fill: FILLS[type], stroke: "#bdb4a7" };
  return [
    svg("rect", frame, svg("title", {}, name)),
    svg("text", { x: x + 8, y: y + 16, "font-weight": 600 }, title.length > 23 ? `${title.slice(0, 22)}…` : title),
    svg("text", { x: x + 8, y: y + 31 }, captionOf(node)),
  ];
}

// A line for each lab's file and the data that was read from it, with the number of samples, the labs and the batches.
function labLines(node, data) {
  const nearestData = node.type === "data" ? node : data;
  if (node.type !== "file") return node.inputs.flatMap((source) => labLines(source, nearestData));
  if (!node.labs) return [];
  const listed = (title, names) => names.length > 0 && `${title} ${names.join(", ")}`;
  const samples = node.samples > 0 && counted(node.samples, "sample");
  const facts = [samples, listed("lab", node.labs), listed("batch", node.lab_batches)].filter(Boolean);
  return [`${node.name}, for ${data.name}: ${facts.join("; ")}`];
}

export const lineageGraph = (root) => [drawing(root), ...[...new Set(labLines(root))].map((line) => quiet(line))];

// Sources stand on the left, and on a phone also above.
function drawing(root) {
  const { nodes, edges } = graphOf(root);
  const deepest = Math.max(...nodes.map((node) => node.depth));
  const isStacked = innerWidth < PHONE_WIDTH;
  const countByDepth = Array(deepest + 1).fill(0);
  nodes.sort((first, second) => second.depth - first.depth);
  nodes.forEach((node, index) => {
    node.x = MARGIN + (deepest - node.depth) * (isStacked ? INDENT : COLUMN_STEP);
    node.y = MARGIN + (isStacked ? index : countByDepth[node.depth]++) * ROW_STEP;
  });
  const width = Math.max(...nodes.map(({ x }) => x)) + BOX_WIDTH + MARGIN;
  const height = Math.max(...nodes.map(({ y }) => y)) + ROW_STEP;
  return svg(
    "svg",
    {
      viewBox: `0 0 ${width} ${height}`,
      css: { width: "100%", maxWidth: `${width}px`, minWidth: isStacked ? 0 : `${0.9 * width}px` },
      role: "img",
      "aria-label": "Lineage",
    },
    edges.map(isStacked ? elbow : curve),
    nodes.map(box),
  );
}
