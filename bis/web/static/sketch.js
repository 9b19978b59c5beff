// A drawing of a profile, with its values by depth.
import { h, short, svg, unique, words } from "./dom.js";

const [TOP, HEIGHT, COLUMN, PANEL] = [48, 320, 170, 170];

const isDark = (colour) => colour && parseInt(colour.slice(3, 5), 16) < 118;

function profile(horizons, values) {
  const depths = [0, ...[...horizons, ...values].flatMap((each) => [each.top_cm, each.bottom_cm ?? each.top_cm + 20])];
  const [least, most] = [Math.min(...depths), Math.max(...depths, 1)];
  const y = (depth) => TOP + (HEIGHT * ((depth ?? most) - least)) / (most - least);
  const names = [...new Set(values.map((each) => each.property))];
  const edges = [
    ...new Set((horizons.length ? horizons : values).flatMap((each) => [each.top_cm, each.bottom_cm])),
  ].filter((each) => each != null);
  const classes = (own, left) => [
    svg("text", { x: left, y: 16, "font-weight": 600 }, words(own[0].property)),
    own.map(({ top_cm, bottom_cm, shown, colour }) => {
      const [top, height] = [y(top_cm), Math.max(y(bottom_cm) - y(top_cm), 3)];
      return [
        svg("rect", { x: left, width: 14, y: top, height, fill: colour ?? "#bdb4a7", stroke: "#fff" }),
        svg("text", { x: left + 20, y: top + height / 2 + 4 }, shown.slice(0, 22)),
      ];
    }),
  ];
  // The colour at the middle of a layer: the moist soil's if that was described.
  const colourOf = ({ top_cm, bottom_cm }) => {
    const middle = (top_cm + (bottom_cm ?? top_cm)) / 2;
    const there = values.filter((each) => each.colour && each.top_cm <= middle && middle <= (each.bottom_cm ?? most));
    const named = (name) => there.find((each) => each.property === name);
    return (named("colour_moist") ?? named("colour_dry") ?? there.find((each) => !/mottl/.test(each.property)))?.colour;
  };
  const panel = (name, index) => {
    const own = values.filter((each) => each.property === name);
    if (own[0].scale) return classes(own, COLUMN + 25 + index * PANEL);
    const numbers = [0, ...own.flatMap((each) => [each.value, each.lower, each.upper])];
    const [left, low, high] = [COLUMN + 25 + index * PANEL, Math.min(...numbers), Math.max(...numbers) * 1.2 || 1];
    const x = (value) => left + ((PANEL - 75) * (value - low)) / (high - low);
    const mark = ({ kind, value, lower, upper, top_cm, bottom_cm, shown }) => {
      const [from, to] = kind === "exact" ? [x(value) - 1.5, x(value) + 1.5] : [x(lower ?? low), x(upper ?? high)];
      const box = {
        x: from,
        width: Math.max(to - from, 2),
        y: y(top_cm),
        height: Math.max(y(bottom_cm) - y(top_cm), 3),
      };
      const open = kind === "above" || kind === "below";
      return [
        svg("rect", {
          ...box,
          fill: "#2f6152",
          "fill-opacity": kind === "exact" ? 1 : open ? 0.12 : 0.35,
          stroke: open && "#2f6152",
          "stroke-dasharray": "3 3",
        }),
        svg("text", { x: to + 5, y: box.y + box.height / 2 + 4 }, kind === "exact" ? short(value) : shown),
      ];
    };
    return [
      svg("text", { x: left, y: 16, "font-weight": 600 }, words(name)),
      svg("text", { x: left, y: 33 }, own[0].unit),
      svg("line", { x1: left, x2: left, y1: TOP, y2: TOP + HEIGHT, stroke: "#bdb4a7" }),
      own.map(mark),
    ];
  };
  const layer = (each, index) => [
    svg("rect", {
      x: 45,
      width: COLUMN - 45,
      y: y(each.top_cm),
      height: y(each.bottom_cm) - y(each.top_cm),
      stroke: "#fff",
      fill: colourOf(each) ?? (each.is_peat ? "#a88a6a" : index % 2 ? "#e3d5b8" : "#d3c09a"),
    }),
    svg(
      "text",
      { x: 52, y: (y(each.top_cm) + y(each.bottom_cm)) / 2 + 4, css: isDark(colourOf(each)) ? { fill: "#fff" } : {} },
      [each.designation, each.texture ?? (each.is_peat && "peat"), each.bottom_cm == null && "↓"]
        .filter(Boolean)
        .join(" ")
        .slice(0, 18),
    ),
  ];
  return svg(
    "svg",
    { width: COLUMN + 25 + names.length * PANEL, height: TOP + HEIGHT + 12, role: "img", "aria-label": "The profile" },
    svg("text", { x: 38, y: 28, "text-anchor": "end" }, "cm"),
    edges.map((depth) => svg("text", { x: 38, y: y(depth) + 4, "text-anchor": "end" }, short(depth))),
    horizons.map(layer),
    names.map(panel),
  );
}

// A drawing for each visit of a site at which layers were described or sampled.
export function sketches({ horizons, observations }) {
  const layered = observations.filter((each) => each.top_cm != null);
  return unique([...horizons, ...layered].map((each) => each.visit)).map((visit) => {
    const drawing = profile(...[horizons, layered].map((rows) => rows.filter((each) => each.visit === visit)));
    return [h("h3", {}, visit ?? "Undated"), h("div", { class: "scroll", tabindex: 0 }, drawing)];
  });
}
