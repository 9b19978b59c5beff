// Design-based estimates with their intervals, and the distribution over the area.
import {
  card,
  choice,
  column,
  depthOf,
  entry,
  field,
  h,
  heading,
  message,
  more,
  named,
  notes,
  notice,
  number,
  put,
  quiet,
  row,
  short,
  showInView,
  side,
  submit,
  svg,
  swatch,
  table,
  titleWithUnit,
  valuesOf,
  withUnit,
  words,
} from "./dom.js";
import { get, go, link, pick } from "./server.js";

const COLOURS = ["#2f6152", "#c4571b", "#3b6ea5", "#8a4f9e", "#a58a1b", "#b23a55", "#4b8f99", "#6b645b"];

// The cumulative distribution of each domain, with its confidence band.
function plot(points, label) {
  const values = points.map((point) => point.value);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const width = Math.min(630, innerWidth - 50); // so that a phone need not shrink the text
  const x = (value) => 55 + ((width - 85) * (value - low)) / (high - low || 1);
  const y = (share) => 270 - 255 * share;
  const domains = [...new Set(points.map((point) => point.domain))];
  const curve = (domain, index) => {
    const ofDomain = points.filter((point) => point.domain === domain);
    const line = (key) => ofDomain.map((point) => `${x(point.value)},${y(point[key] ?? point.fraction)}`);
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
    svg("line", { x1: 55, x2: width - 30, y1: y(step), y2: y(step), stroke: "#eee9e2" }),
    svg("text", { x: 48, y: y(step) + 4, "text-anchor": "end" }, `${100 * step}%`),
    svg(
      "text",
      { x: x(low + step * (high - low)), y: 288, "text-anchor": "middle" },
      short(+(low + step * (high - low)).toPrecision(3)),
    ),
  ];
  return [
    svg(
      "svg",
      {
        viewBox: `0 0 ${width} 312`,
        width: "100%",
        css: { maxWidth: "46rem" },
        role: "img",
        "aria-label": "The distribution",
      },
      [0, 0.25, 0.5, 0.75, 1].map(tick),
      domains.map(curve),
      svg("text", { x: width / 2 + 12, y: 308, "text-anchor": "middle" }, label),
    ),
    domains.length > 1 && domains.map((domain, index) => h("div", {}, swatch(COLOURS[index]), domain)),
  ];
}

const DO_NOT_ESTIMATE = ["", "Do not estimate"];
const STAND_INS = [
  ["lower", "Use the lower limit"],
  ["middle", "Use the midpoint"],
  ["upper", "Use the upper limit"],
];
const MERGED = "A stratum with one site is merged with the next.";
const KEYS = ["survey", "property", "top_cm", "bottom_cm", "above", "by_label", "by_strata", "collapse", "censored"];

// The controls for what an estimate cannot choose by itself, with their values in the page's address.
export function choiceControls(query) {
  const inputs = {
    top_cm: number(query.top_cm),
    bottom_cm: number(query.bottom_cm),
    collapse: choice([DO_NOT_ESTIMATE, ["auto", "Merge with the next stratum"]], query.collapse),
    censored: choice([DO_NOT_ESTIMATE, ...STAND_INS], query.censored),
  };
  return {
    inputs,
    depth: row(field("Top (cm)", inputs.top_cm), field("Bottom (cm)", inputs.bottom_cm)),
    rules: [field("Interval and censored values", inputs.censored), field("Strata with one site", inputs.collapse)],
  };
}

// The estimate that `asked` describes, as a heading and a table, and then its distribution if it has one.
export async function estimateOf(asked, properties) {
  const measured = await get("measured", pick(asked, ["property", "survey"]));
  const { rows, distribution } = await get("estimate", pick(asked, KEYS)).catch((error) => {
    throw new Error(`${error.message}${measured.count ? `\nThe survey has ${measured.in_words}` : ""}`);
  });
  const { name, unit } = properties.find((property) => property.name === asked.property);
  const [top, bottom] = asked.top_cm ? [+asked.top_cm, +asked.bottom_cm] : (measured.depths[0] ?? []);
  const subject = [words(name), depthOf({ top_cm: top, bottom_cm: bottom })].filter(Boolean).join(", ");
  const what = asked.above
    ? `fraction of the area above ${withUnit(asked.above, unit)}`
    : (unit ?? "the share of each class");
  const line = (estimate) => [
    estimate.class ? `${estimate.domain}: ${estimate.class}` : estimate.domain,
    estimate.n,
    h("strong", {}, short(estimate.mean ?? estimate.share)),
    estimate.lower != null && `${short(estimate.lower)} to ${short(estimate.upper)}`,
    estimate.se,
    estimate.area_ha,
  ];
  return [
    [
      heading(titleWithUnit(subject, what)),
      table(["Part", "Sites", "Estimate", "95% confidence interval", "Standard error", "Area (ha)"], rows.map(line)),
      notes([asked.collapse && MERGED, ...rows.map((estimate) => estimate.note)].filter(Boolean)),
    ],
    distribution.length > 0 && [
      heading("Share of the area at or below each value"),
      plot(distribution, titleWithUnit(words(name), unit)),
    ],
  ];
}

export default async function (page, { surveys, properties }, query) {
  const random = surveys.filter((survey) => survey.is_probability_sample).map(({ name }) => name);
  if (!random.length)
    return put(
      page,
      column(
        card(
          heading("Estimates"),
          h(
            "p",
            {},
            "An estimate needs a survey whose sites were drawn at random. ",
            link("campaign", {}, "Start a campaign"),
            " to draw one.",
          ),
        ),
      ),
    );
  const choices = choiceControls(query);
  const inputs = {
    survey: choice(random, query.survey),
    property: choice(named(properties.filter((property) => property.is_used)), query.property),
    ...choices.inputs,
    above: number(query.above),
    by_label: entry(query.by_label),
    by_strata: choice(
      [
        ["", "No"],
        ["stratum", "By stratum"],
        ["group", "By group"],
      ],
      query.by_strata,
    ),
  };
  const results = column(card(quiet("Choose a survey and a property.")));
  const form = h(
    "form",
    { onsubmit: () => go("estimates", valuesOf(inputs)) },
    field("Survey", inputs.survey),
    field("Property", inputs.property),
    choices.depth,
    field("Fraction of the area above", inputs.above),
    field("By strata", inputs.by_strata),
    choices.rules,
    more("More options", field("By label", inputs.by_label)),
    submit("Estimate"),
  );
  put(page, side(form), results);
  if (!query.survey || !query.property) return;
  const parts = await estimateOf(query, properties).catch((error) => [notice("error", message(error.message))]);
  put(
    results,
    parts.map((part) => card(part)),
  );
  showInView(results.firstChild);
}
