// The jobs: their state, why they are out of date, their lineage as a graph, and regeneration.
import { address, card, get, h, link, post, put, svg, table } from "./common.js";

const FILLS = { product: "#dcefe5", run: "#fdf1d8", data: "#dde8f4", file: "#f0ece5" };

// Sources on the left. A node that is used twice is drawn once, and revisions are left out.
function graph(root) {
  const [nodes, edges] = [new Map(), new Set()];
  (function visit(node, user, depth) {
    if (node.type === "revision") return node.inputs.forEach((child) => visit(child, user, depth));
    const key = [node.type, node.name, node.sha256, node.rows].join(" ");
    nodes.set(key, { ...node, depth: Math.max(depth, nodes.get(key)?.depth ?? 0) });
    if (user) edges.add(JSON.stringify([key, user]));
    node.inputs.forEach((child) => visit(child, key, depth + 1));
  })(root, null, 0);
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
    svg("text", { x: x + 8, y: y + 31 }, revision ? `run, method revision ${revision}` : rows == null ? type : `${rows} rows`),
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
    [...edges].map((each) => edge(JSON.parse(each).map((key) => nodes.get(key)))),
    all.map(box),
  );
}

export default async function (main, { products }) {
  const [list, lineage] = [card(), card()];
  put(main, h("section", {}, lineage, list));
  const regenerate = (job) => async () => post("regenerate", { job }).then(show);
  let timer;
  async function show() {
    const jobs = await get("jobs");
    const row = (job) => {
      const made = Object.keys(job.products ?? {});
      const shown =
        made.find((each) => each.endsWith("/mean")) ??
        made.find((name) => products.some((each) => each.name === name && each.is_spatial));
      const trace = async () => (
        put(
          lineage,
          h("h2", {}, `What ${job.name} was made from`),
          graph(await get("product_lineage", { product: shown ?? made[0] })),
        ),
        scrollTo(0, 0)
      );
      return [
        [h("strong", {}, job.name), h("small", {}, job.method, job.schedule && ` · ${job.schedule}`)],
        job.version,
        h("span", { class: `state ${job.state}` }, job.state),
        job.progress ? job.progress[0] : job.why,
        [
          shown && link("map", { product: shown }, "Map"),
          job.version &&
            h("a", { href: address("download", { product: job.name, format: "html" }), download: "" }, "Report"),
        ],
        [
          job.version && h("button", { onclick: trace }, "Lineage"),
          job.state !== "current" && h("button", { onclick: regenerate(job.name) }, "Run"),
        ],
      ];
    };
    put(
      list,
      h("h2", {}, "Jobs"),
      jobs.length
        ? table(["Job", "Version", "State", "Reason", "", ""], jobs.map(row))
        : h("p", {}, "There are no jobs yet."),
      h(
        "p",
        {},
        h(
          "button",
          { class: "primary", disabled: jobs.every((job) => job.state === "current"), onclick: regenerate() },
          "Regenerate out-of-date jobs",
        ),
      ),
    );
    clearTimeout(timer);
    if (jobs.some((job) => job.progress)) timer = setTimeout(() => main.isConnected && show(), 1000);
  }
  await show();
}
