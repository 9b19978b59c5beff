// A drawing of a profile, with its values by depth.
import { h, short, shownUnit, svg, unique, words } from "./dom.js";

// In pixels: where the surface is drawn, the profile's height, and the widths of the horizons and of each property.
const TOP = 48;
const HEIGHT = 320;
const isPhone = innerWidth < 700;
const COLUMN = isPhone ? 120 : 170;
const PANEL = isPhone ? 160 : 170;
const OPEN_BOTTOM_CM = 20; // how much is drawn of a layer whose bottom was not reached

const isDark = (colour) => colour && parseInt(colour.slice(3, 5), 16) < 118; // by its green, which weighs most

// `y` turns a depth into a height on the drawing, and a missing bottom into its foot.
function classPanel(observations, left, y) {
  const mark = ({ top_cm, bottom_cm, shown, colour }) => {
    const top = y(top_cm);
    const height = Math.max(y(bottom_cm) - top, 3);
    return [
      svg("rect", { x: left, width: 14, y: top, height, fill: colour ?? "#bdb4a7", stroke: "#fff" }),
      svg("text", { x: left + 20, y: top + height / 2 + 4 }, shown.slice(0, 22)),
    ];
  };
  return [svg("text", { x: left, y: 16, "font-weight": 600 }, words(observations[0].property)), observations.map(mark)];
}

const OPACITIES = { exact: 1, interval: 0.35, above: 0.12, below: 0.12 };

function numberPanel(observations, left, y) {
  const numbers = [0, ...observations.flatMap(({ value, lower, upper }) => [value, lower, upper])];
  const low = Math.min(...numbers);
  const high = Math.max(...numbers) * 1.2 || 1;
  const x = (value) => left + ((PANEL - 75) * (value - low)) / (high - low);
  const mark = ({ kind, value, lower, upper, top_cm, bottom_cm, shown }) => {
    const [from, to] = kind === "exact" ? [x(value) - 1.5, x(value) + 1.5] : [x(lower ?? low), x(upper ?? high)];
    const top = y(top_cm);
    const height = Math.max(y(bottom_cm) - top, 3);
    const isOpenEnded = kind === "above" || kind === "below";
    return [
      svg("rect", {
        x: from,
        width: Math.max(to - from, 2),
        y: top,
        height,
        fill: "#2f6152",
        "fill-opacity": OPACITIES[kind],
        stroke: isOpenEnded && "#2f6152",
        "stroke-dasharray": "3 3",
      }),
      svg("text", { x: to + 5, y: top + height / 2 + 4 }, kind === "exact" ? short(value) : shown),
    ];
  };
  const { property, unit } = observations[0];
  return [
    svg("text", { x: left, y: 16, "font-weight": 600 }, words(property)),
    svg("text", { x: left, y: 33 }, shownUnit(unit)),
    svg("line", { x1: left, x2: left, y1: TOP, y2: TOP + HEIGHT, stroke: "#bdb4a7" }),
    observations.map(mark),
  ];
}

// The colour at the middle of a horizon: the moist soil's if that was described, and never that of its mottles.
function colourOf(horizon, observations) {
  const middle = (horizon.top_cm + (horizon.bottom_cm ?? horizon.top_cm)) / 2;
  const colours = observations.filter(
    ({ colour, top_cm, bottom_cm }) => colour && top_cm <= middle && middle <= (bottom_cm ?? Infinity),
  );
  const named = (name) => colours.find(({ property }) => property === name);
  const ofMatrix = colours.find(({ property }) => !/mottl/.test(property));
  return (named("colour_moist") ?? named("colour_dry") ?? ofMatrix)?.colour;
}

function horizonBand(horizon, index, colour, y) {
  const [top, bottom] = [y(horizon.top_cm), y(horizon.bottom_cm)];
  const mineral = index % 2 ? "#e3d5b8" : "#d3c09a";
  const fill = colour ?? (horizon.is_peat ? "#a88a6a" : mineral);
  const parts = [horizon.designation, horizon.texture ?? (horizon.is_peat && "peat"), horizon.bottom_cm == null && "↓"];
  const label = parts
    .filter(Boolean)
    .join(" ")
    .slice(0, COLUMN / 9 - 1);
  return [
    svg("rect", { x: 45, width: COLUMN - 45, y: top, height: bottom - top, stroke: "#fff", fill }),
    svg("text", { x: 52, y: (top + bottom) / 2 + 4, css: isDark(colour) ? { fill: "#fff" } : {} }, label),
  ];
}

// It has a panel for each of the properties `names`.
function profile(horizons, observations, names) {
  const drawnDepths = ({ top_cm, bottom_cm }) => [top_cm, bottom_cm ?? top_cm + OPEN_BOTTOM_CM];
  const depths = [0, ...[...horizons, ...observations].flatMap(drawnDepths)];
  const [least, most] = [Math.min(...depths), Math.max(...depths, 1)];
  const y = (depth) => TOP + (HEIGHT * ((depth ?? most) - least)) / (most - least);
  const layers = horizons.length ? horizons : observations;
  const edges = unique(layers.flatMap((layer) => [layer.top_cm, layer.bottom_cm])).filter((depth) => depth != null);
  const panel = (name, index) => {
    const ofProperty = observations.filter(({ property }) => property === name);
    const draw = ofProperty[0].scale ? classPanel : numberPanel;
    return draw(ofProperty, COLUMN + 25 + index * PANEL, y);
  };
  return svg(
    "svg",
    { width: COLUMN + 25 + names.length * PANEL, height: TOP + HEIGHT + 12, role: "img", "aria-label": "The profile" },
    svg("text", { x: 38, y: 28, "text-anchor": "end" }, "cm"),
    edges.map((depth) => svg("text", { x: 38, y: y(depth) + 4, "text-anchor": "end" }, short(depth))),
    horizons.map((horizon, index) => horizonBand(horizon, index, colourOf(horizon, observations), y)),
    names.map(panel),
  );
}

// A drawing for each visit of a site at which layers were described or sampled.
// Properties that do not fit the `width` get further drawings.
export function sketches({ horizons, observations }, width) {
  const atOnce = Math.max(Math.floor((width - COLUMN - 25) / PANEL), 1);
  const layered = observations.filter((observation) => observation.top_cm != null);
  return unique([...horizons, ...layered].map((layer) => layer.visit)).map((visit) => {
    const isOfVisit = (layer) => layer.visit === visit;
    const names = unique(layered.filter(isOfVisit).map(({ property }) => property));
    const count = Math.max(Math.ceil(names.length / atOnce), 1);
    const groups = Array.from({ length: count }, (_, index) => names.slice(index * atOnce, (index + 1) * atOnce));
    const drawings = groups.map((group) => profile(horizons.filter(isOfVisit), layered.filter(isOfVisit), group));
    return [h("h3", {}, visit ?? "Undated"), h("div", { class: "scroll", tabindex: 0 }, drawings)];
  });
}
