// Design-based estimates with their intervals, and the distribution over the area.
import { card, choice, field, get, h, put, short, svg, table, words } from "./common.js";

const COLOURS = ["#2f6152", "#c4571b", "#3b6ea5", "#8a4f9e", "#a58a1b", "#b23a55", "#4b8f99", "#6b645b"];

function plot(rows, label) {
  const values = rows.map((each) => each.value);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const [x, y] = [(value) => 55 + (545 * (value - low)) / (high - low || 1), (share) => 270 - 255 * share];
  const domains = [...new Set(rows.map((each) => each.domain))];
  const curve = (domain, index) => {
    const own = rows.filter((each) => each.domain === domain);
    const line = (key) => own.map((each) => `${x(each.value)},${y(each[key] ?? each.fraction)}`);
    return [
      svg("polygon", {
        points: [...line("lower"), ...line("upper").reverse()].join(" "),
        fill: COLOURS[index],
        "fill-opacity": 0.15,
      }),
      svg("polyline", { points: line("fraction").join(" "), fill: "none", stroke: COLOURS[index], "stroke-width": 2 }),
    ];
  };
  const tick = (step) => [
    svg("line", { x1: 55, x2: 600, y1: y(step), y2: y(step), stroke: "#eee9e2" }),
    svg("text", { x: 48, y: y(step) + 4, "text-anchor": "end" }, `${100 * step}%`),
    svg("text", { x: x(low + step * (high - low)), y: 288, "text-anchor": "middle" }, short(low + step * (high - low))),
  ];
  return [
    svg(
      "svg",
      {
        viewBox: "0 0 630 312",
        width: "100%",
        css: { maxWidth: "46rem" },
        role: "img",
        "aria-label": "The distribution",
      },
      [0, 0.25, 0.5, 0.75, 1].map(tick),
      domains.map(curve),
      svg("text", { x: 327, y: 308, "text-anchor": "middle" }, label),
    ),
    domains.length > 1 &&
      domains.map((domain, index) =>
        h("div", {}, h("span", { class: "swatch", css: { background: COLOURS[index] } }), domain),
      ),
  ];
}

export default async function (main, { surveys, properties }) {
  const random = surveys.filter((each) => each.is_probability_sample).map((each) => each.name);
  if (!random.length)
    return put(
      main,
      h(
        "section",
        {},
        card("No survey is a probability sample yet. Draw one under 'Make a map', or load a design's strata."),
      ),
    );
  const inputs = {
    survey: choice(random),
    property: choice(
      properties.map((each) => [each.name, words(each.name)]),
      "peat_thickness",
    ),
    top_cm: h("input"),
    bottom_cm: h("input"),
    above: h("input"),
    by_label: h("input"),
    by_strata: choice([
      ["", "No"],
      ["stratum", "By stratum"],
      ["group", "By group"],
    ]),
    collapse: choice([
      ["", "Do not estimate"],
      ["auto", "Merge with the next stratum"],
    ]),
    censored: choice([
      ["", "Do not estimate"],
      ["lower", "Use the lower limit"],
      ["middle", "Use the midpoint"],
      ["upper", "Use the upper limit"],
    ]),
  };
  const section = h("section", {}, card("Choose a survey and a property."));
  async function show() {
    const { rows, distribution } = await get(
      "estimate",
      Object.entries(inputs).map(([name, input]) => [name, input.value]),
    );
    const { name, unit } = properties.find((each) => each.name === inputs.property.value);
    const title = inputs.above.value
      ? `Fraction of the area above ${inputs.above.value} ${unit}`
      : `${words(name)} (${unit ?? "the share of each class"})`;
    put(
      section,
      card(
        h("h2", {}, title),
        table(
          ["Domain", "Sites", "Mean", "Standard error", "95% confidence interval", "Area (ha)"],
          rows.map((each) => [
            each.class ? `${each.domain}: ${each.class}` : each.domain,
            each.n,
            each.mean ?? each.share,
            each.se,
            each.lower != null && `${short(each.lower)} to ${short(each.upper)}`,
            each.area_ha,
          ]),
        ),
        [...new Set(rows.map((each) => each.note))].map((note) => note && h("p", {}, note)),
      ),
      distribution.length > 0 &&
        card(h("h2", {}, "Share of the area at or below each value"), plot(distribution, `${words(name)} (${unit})`)),
    );
  }
  put(
    main,
    h(
      "aside",
      { class: "card" },
      field("Survey", inputs.survey),
      field("Property", inputs.property),
      h("div", { class: "row" }, field("Top (cm)", inputs.top_cm), field("Bottom (cm)", inputs.bottom_cm)),
      field("Fraction of the area above", inputs.above),
      field("By label", inputs.by_label),
      field("By strata", inputs.by_strata),
      field("Strata with one site", inputs.collapse),
      field("Interval and censored values", inputs.censored),
      h("button", { class: "primary", onclick: show }, "Estimate"),
    ),
    section,
  );
}
