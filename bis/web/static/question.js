// A question about an area of a map: its mean, its total and its share above a threshold, with limits.
import {
  actions,
  button,
  choice,
  field,
  guarded,
  h,
  heading,
  message,
  notes,
  notice,
  number,
  primary,
  put,
  quiet,
  row,
  slug,
} from "./dom.js";
import { group, outline, sketchArea } from "./maps.js";
import { get, go, here, latestOnly, post, remember } from "./server.js";

const NO_AREA = { corners: null, polygon: null };

// `controls` and `answer` are nodes to fill. The area, the threshold and the depths are kept in the address.
export function questioner(map, controls, answer, mayRun) {
  const drawn = group(map);
  const latest = latestOnly((body) => post("area", body));
  let corners = null; // a list while an area is being drawn
  let layer;
  let ids = []; // of the polygons whose outlines are shown

  function change(changes) {
    remember(changes);
    return ask();
  }

  function start() {
    corners = [];
    drawn.clearLayers();
    put(answer);
    showControls();
    map.getContainer().focus();
  }

  function finish() {
    const text = corners.map((corner) => corner.map((metres) => metres.toFixed(1)).join("_")).join("~");
    corners = null;
    return change({ ...NO_AREA, corners: text });
  }

  function cancel() {
    corners = null;
    return ask();
  }

  function askedDepth() {
    const { top, bottom } = here().query;
    return layer.has_depths && top && bottom ? [+top, +bottom] : null;
  }

  async function mapDepth() {
    const depth = askedDepth();
    const name = slug(`${layer.job.slice(0, 24)} ${depth.join(" ")}`);
    const inputs = { range: { map: layer.answers.split("@")[0], depth } };
    await post("run", { job: { name, method: "calculate", expression: "range", inputs, unit: layer.answers_unit } });
    go("job", { name });
  }

  function depthControls() {
    const end = (label, key) =>
      field(label, number(here().query[key], { onchange: ({ target }) => change({ [key]: target.value }) }));
    return [
      heading("Another depth range"),
      row(end("Top (cm)", "top"), end("Bottom (cm)", "bottom")),
      mayRun && askedDepth() ? actions(button("Map this range", mapDepth)) : quiet("An area is then answered for it."),
    ];
  }

  function showControls() {
    const { above, polygon, corners: area } = here().query;
    if (!layer.answers) return put(controls);
    const polygons = choice([["", "None"], ...ids, ...(polygon && !ids.includes(polygon) ? [polygon] : [])], polygon, {
      onchange: () => change({ ...NO_AREA, polygon: polygons.value }),
    });
    const threshold = number(above, { onchange: () => change({ above: threshold.value }) });
    put(
      controls,
      heading("Ask about an area"),
      corners
        ? [
            quiet("Click its corners on the map, or move the map with the arrow keys and press Enter."),
            actions(
              primary("Finish the area", finish, { disabled: corners.length < 3 }),
              button("Cancel", cancel),
            ),
          ]
        : [
            ids.length > 0 && field("Polygon", polygons, "Or click one on the map."),
            actions(
              button("Draw an area", start),
              (area || polygon) && button("Clear the area", () => change(NO_AREA)),
            ),
            field(
              "Threshold",
              threshold,
              `For the share of the area above it${layer.legend.label && `, in ${layer.legend.label}`}.`,
            ),
            layer.has_depths && depthControls(),
          ],
    );
  }

  async function ask() {
    const { above, polygon, polygons, corners: area } = here().query;
    showControls();
    drawn.clearLayers();
    const places = area?.split("~").map((corner) => corner.split("_").map(Number));
    const where = places ? { corners: places } : polygon && polygons && { among: polygons, polygon };
    const asked = where && layer.answers && { product: layer.answers, above, depth: askedDepth(), ...where };
    answer.asked = asked;
    if (!asked) return put(answer);
    put(answer, h("progress", { "aria-label": "Working out the answer" }));
    const reply = await latest(asked).catch((error) => ({ error: error.message }));
    if (answer.asked !== asked) return;
    if (reply.error) return put(answer, notice("error", message(reply.error)));
    outline(reply.shape).addTo(drawn);
    const [{ value: name }, ...numbers] = reply.figures;
    const depth = asked.depth ? `${asked.depth.join(" to ")} cm` : layer.depth;
    const figure = ({ value, limits }, index) =>
      h("div", {}, h("dt", {}, reply.heads[index + 1]), h("dd", {}, h("strong", {}, value), h("small", {}, limits)));
    put(
      answer,
      h(
        "div",
        { role: "status" },
        heading(polygon ? `Polygon ${name}` : name),
        h("dl", { class: "figures" }, numbers.map(figure)),
      ),
      h(
        "small",
        {},
        `From ${layer.answers}${depth ? `, at ${depth}` : ""}. The true value lies between the limits nine times in ten.`,
      ),
      notes(reply.notes),
    );
  }

  return {
    // Asks the same of another map. The answer comes in its own time.
    async about(shownLayer) {
      const { polygons } = here().query;
      ids = polygons ? await get("polygons", { product: polygons }) : [];
      layer = shownLayer;
      guarded(ask)();
    },
    // What is being asked, for a report to include.
    asked: () => (answer.asked ? { question: JSON.stringify(answer.asked) } : {}),
    // Whether the click was taken as a corner.
    takes(x, y) {
      if (!corners) return false;
      corners.push([x, y]);
      sketchArea(drawn, corners);
      showControls();
      return true;
    },
    choose: (polygon) => layer.answers && change({ ...NO_AREA, polygon }),
  };
}
