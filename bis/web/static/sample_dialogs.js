// The dialogs that number samples, order their analyses and cancel orders. Each resolves to what it did, in words.
import { ask, box, counted, entry, field, more, named, number, row, several, tick } from "./dom.js";
import { post } from "./server.js";

const listIn = (input) =>
  input.value
    .split(";")
    .map((name) => name.trim())
    .filter(Boolean);

function rangeIn(top, bottom) {
  if (!top.value && !bottom.value) return null;
  if (!top.value) throw new Error("A bottom needs its top.");
  return [top.valueAsNumber, bottom.value ? bottom.valueAsNumber : null];
}

// The controls that narrow a survey to some of its layers, and a function that reads them.
function narrowing(title, ...otherFields) {
  const [sites, on, top, bottom] = [entry(), entry(), number(), number()];
  const controls = more(
    title,
    otherFields,
    field("Sites", sites, "Put a semicolon between several."),
    field("Date", on, "The day, month or year of sampling, as 2026-03."),
    row(field("Top (cm)", top), field("Bottom (cm)", bottom)),
  );
  return [controls, () => ({ site: listIn(sites), on: on.value.trim(), depth: rangeIn(top, bottom) })];
}

function narrowingOfSamples() {
  const numbers = entry();
  const [controls, layers] = narrowing("Only some samples", field("Numbers", numbers, "As S-0007; S-0012."));
  return [controls, () => ({ ...layers(), aliquot: listIn(numbers) })];
}

function analysesAmong(properties) {
  const measurable = properties.filter((property) => !property.is_derived && !property.whole_profile);
  return several("Analyses", named(measurable.sort((first, second) => second.is_used - first.is_used)));
}

const analysesIn = ({ count, samples }) =>
  `${count.toLocaleString("en")} ${count === 1 ? "analysis" : "analyses"} of ${counted(samples, "sample")}`;

export function assignNumbers(survey) {
  const [prefix, top, bottom, takenOn] = [entry("S-", { required: true }), number(), number(), entry()];
  const [narrowed, chosen] = narrowing("Only some layers");
  const form = [
    field("Prefix", prefix, "Each layer without a sample gets the next number that has never been used."),
    narrowed,
    more(
      "One depth range instead of the layers",
      row(field("Fixed top (cm)", top), field("Fixed bottom (cm)", bottom)),
      field("Taken on", takenOn, "For one sample at each site. Leave it empty for one at each stored visit."),
    ),
  ];
  return ask("Assign numbers", form, "Assign", async () => {
    const numbering = { prefix: prefix.value, fixed_depth: rangeIn(top, bottom), taken_on: takenOn.value.trim() };
    const change = await post("number_samples", { survey, ...chosen(), ...numbering });
    const numbers = change.count > 1 ? `${change.first} to ${change.last}` : change.first;
    return { ...change, text: `Numbered ${counted(change.count, "sample")}, ${numbers}.` };
  });
}

export function orderAnalyses(survey, properties) {
  const [analyses, lab, day, again] = [analysesAmong(properties), entry(), entry("", { type: "date" }), box()];
  const [narrowed, chosen] = narrowingOfSamples();
  const form = [
    analyses,
    row(field("Lab", lab), field("Day of the order", day, "By default it is today.")),
    tick("Also where there is a result", again),
    narrowed,
  ];
  return ask("Order analyses", form, "Order", async () => {
    const order = { properties: analyses.value, lab: lab.value.trim(), ordered_on: day.value, again: again.checked };
    const change = await post("order_analyses", { survey, ...chosen(), ...order });
    return { ...change, text: `Ordered ${analysesIn(change)}.` };
  });
}

export function cancelOrders(survey, properties) {
  const [analyses, lab] = [analysesAmong(properties), entry()];
  const [narrowed, chosen] = narrowingOfSamples();
  const form = [analyses, field("Lab", lab, "Leave it empty for the orders at any lab."), narrowed];
  return ask("Cancel orders", form, "Remove the orders", async () => {
    if (!analyses.value.length) throw new Error("Tick the analyses that are no longer wanted.");
    const orders = { properties: analyses.value, lab: lab.value.trim() };
    const change = await post("cancel_orders", { survey, ...chosen(), ...orders });
    return { ...change, text: `Cancelled ${analysesIn(change)}.` };
  });
}
