// A question about an area of a map: its mean, its total and its share above a threshold, or its classes.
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
  shownUnit,
  slug,
} from "./dom.js";
import { group, outline, sketchArea } from "./maps.js";
import { get, go, here, latestOnly, post, remember } from "./server.js";

const NO_AREA = { corners: null, polygon: null };
// A threshold means the same for two maps only if they are of one property, in one unit.
const quantityOf = (layer) => `${layer.answers_property} ${layer.answers_unit} ${layer.answers_classes}`;

// `controls` and `answer` are nodes to fill. The area, the threshold and the depths are kept in the address.
export function questioner(maps, controls, answer, mayRun) {
  const [map] = maps;
  const drawings = maps.map(group);
  const [drawn] = drawings;
  const replyTo = (body) => post("area", body).catch((error) => ({ error: error.message }));
  const latest = latestOnly((bodies) => Promise.all(bodies.map(replyTo)));
  let corners = null; // a list while an area is being drawn
  let layer, beside; // what the server says of the map and of any beside it, each with its `name`
  let quantity; // the one for which the threshold was typed
  let ids = []; // of the polygons whose outlines are shown

  function change(changes) {
    remember(changes);
    return ask();
  }

  function start() {
    corners = [];
    // If this fails, so will the question, which then says why.
    if (!layer.answers_classes) post("prepare_area", { product: layer.answers }).catch(() => {});
    drawn.clearLayers();
    put(answer);
    showControls();
    map.getContainer().focus({ preventScroll: true });
    map.getContainer().scrollIntoView({ block: "nearest" });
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

  function askedDepth(of = layer) {
    const { top, bottom } = here().query;
    return of.has_depths && top && bottom ? [+top, +bottom] : null;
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
      h("h3", {}, "Another depth range"),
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
    const unit = shownUnit(layer.answers_unit);
    const threshold = number(above, { onchange: () => change({ above: threshold.value }) });
    put(
      controls,
      heading("Ask about an area"),
      corners
        ? h(
            "div",
            { class: "drawing" },
            quiet("Click its corners on the map, or move the map with the arrow keys and press Enter."),
            actions(primary("Finish the area", finish, { disabled: corners.length < 3 }), button("Cancel", cancel)),
          )
        : [
            ids.length > 0 && field("Polygon", polygons, "Or click one on the map."),
            actions(
              button("Draw an area", start),
              (area || polygon) && button("Clear the area", () => change(NO_AREA)),
            ),
            !layer.answers_classes &&
              field("Threshold", threshold, `For the share of the area above it${unit && `, in ${unit}`}.`),
            layer.has_depths && depthControls(),
          ],
    );
  }

  function figuresOf({ error, figures, heads, notes: remarks }, of, isOneOfTwo) {
    const title = isOneOfTwo && h("h3", {}, of.name);
    if (error) return [title, notice("error", message(error))];
    const figure = ({ value, limits }, index) =>
      h("div", {}, h("dt", {}, heads[index + 1]), h("dd", {}, h("strong", {}, value), h("small", {}, limits)));
    const depth = askedDepth(of) && `This is at ${askedDepth(of).join(" to ")} cm.`;
    return [title, h("dl", { class: "figures" }, figures.slice(1).map(figure)), depth && quiet(depth), notes(remarks)];
  }

  async function ask() {
    const { above, polygon, polygons, corners: area } = here().query;
    showControls();
    for (const drawing of drawings) drawing.clearLayers();
    const places = area?.split("~").map((corner) => corner.split("_").map(Number));
    const where = places ? { corners: places } : polygon && polygons && { among: polygons, polygon };
    const answering = [layer, beside?.answers !== layer.answers && beside].filter((of) => where && of?.answers);
    const asked = answering.map((of) => ({
      product: of.answers,
      above: quantityOf(of) === quantityOf(layer) ? above : null,
      depth: askedDepth(of),
      ...where,
    }));
    answer.asked = asked;
    if (!asked.length) return put(answer);
    put(answer, h("progress", { "aria-label": "Working out the answer" }));
    const replies = await latest(asked);
    if (answer.asked !== asked) return;
    const { shape } = replies.find(({ error }) => !error) ?? {};
    if (shape) for (const drawing of drawings) outline(shape).addTo(drawing);
    put(
      answer,
      h(
        "div",
        { role: "status" },
        heading(polygon ? `Polygon ${polygon}` : "The drawn area"),
        replies.map((reply, index) => figuresOf(reply, answering[index], replies.length > 1 || answering[0] !== layer)),
      ),
      shape && !layer.answers_classes && h("small", {}, "The true value lies between the limits nine times in ten."),
    );
  }

  return {
    // Asks the same of other maps. The answer comes in its own time.
    async about([main, other]) {
      const { polygons } = here().query;
      ids = polygons ? await get("polygons", { product: polygons }) : [];
      if (main.answers && quantity && quantity !== quantityOf(main)) remember({ above: null }, true);
      if (main.answers) quantity = quantityOf(main);
      [layer, beside] = [main, other];
      guarded(ask)();
    },
    // What is being asked, for a report to include.
    asked() {
      const ofMain = !layer.answers_classes && answer.asked?.find(({ product }) => product === layer.answers);
      return ofMain ? { question: JSON.stringify(ofMain) } : {};
    },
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
