// A survey's samples: number them, order their analyses, send them to the lab, and see what has yet to come back.
import { corrector } from "./corrections.js";
import {
  actions,
  box,
  button,
  card,
  choice,
  column,
  counted,
  depthOf,
  entry,
  field,
  h,
  heading,
  notes,
  notice,
  put,
  quiet,
  short,
  spoken,
  table,
  tick,
  withUnit,
  words,
} from "./dom.js";
import { assignNumbers, cancelOrders, orderAnalyses } from "./sample_dialogs.js";
import { download, get, go, latestOnly, link, remember } from "./server.js";

const BUTTON = { class: "button" };
const STATIONERY = [
  ["a4", "A4, 21 of 63.5 × 38.1 mm"],
  ["roll", "A roll, 62 × 29 mm"],
];
const inWords = (properties) => properties.map(spoken).join(", ");

function sampleTable(survey, { rows, matching }) {
  if (!rows.length) return quiet("No sample passes these filters.");
  const line = (sample) => [
    sample.aliquot,
    link("site", { survey, site: sample.site }, sample.site),
    sample.taken_on,
    depthOf(sample),
    inWords(sample.results),
    sample.is_waiting && [
      inWords(sample.waits_for) || "first results",
      h("small", {}, sample.is_ordered ? sample.labs.filter(Boolean).join(", ") || "Ordered" : "Not ordered"),
    ],
    sample.since,
  ];
  const titles = ["Number", "Site", "Taken on", "Depth", "Results", "Waits for", "Since"];
  return [
    h("div", { class: "tall" }, table(titles, rows.map(line))),
    matching > rows.length && quiet(`These are the first ${rows.length} of ${counted(matching, "sample")}.`),
  ];
}

function forTheLab(survey, { waiting, labs }) {
  const atLabs = labs.map((lab) => [`at ${lab}`, `On order at ${lab}`]);
  const which = choice([["waiting", "Those that wait"], ...atLabs, ["all", "All"]], waiting ? "waiting" : "all");
  const stationery = choice(STATIONERY);
  const chosen = () => ({ survey, waiting: which.value !== "all", lab: labs[which.selectedIndex - 1] });
  return [
    field("Which samples", which),
    field("Label paper", stationery, "Print at 100%."),
    actions(
      download("Labels", "download_samples", () => ({ ...chosen(), format: "pdf", labels: stationery.value }), BUTTON),
      download("Order sheet", "download_samples", () => ({ ...chosen(), format: "xlsx" }), BUTTON),
    ),
  ];
}

function labErrors(errors) {
  if (!errors.length) return quiet("No sample has two results of one property yet.");
  const line = (error) => [
    [words(error.property), h("small", {}, error.lab_method)],
    error.lab,
    words(error.duplicates),
    error.samples,
    withUnit(error.mean, error.unit),
    [
      withUnit(error.sd, error.unit),
      error.sd_lower != null && h("small", {}, `${short(error.sd_lower)} to ${short(error.sd_upper)}`),
    ],
    error.relative_sd != null && `${(100 * error.relative_sd).toFixed(1)}%`,
  ];
  return [
    quiet(
      "The standard deviation of one result, with its 95% limits, from the duplicates of all surveys. ",
      "Only “Same bag” is the lab's own error.",
    ),
    table(["Property", "Lab", "Duplicates", "Samples", "Mean", "Error", "Relative"], errors.map(line)),
  ];
}

export default async function (page, { surveys, properties, may }, query) {
  if (!surveys.length) {
    const load = may.edit && actions(link("load", {}, "Load a field sheet", { class: "button primary" }));
    return put(page, column(card(heading("There is no survey yet"), load)));
  }
  const survey = query.survey ?? surveys[0].name;
  const [summary, outcome, steps, list, errors] = [h("p"), card(), h("div", { class: "pair" }), h("div"), h("div")];
  const filter = () => (remember({ waiting: onlyWaiting.checked, text: search.value }, true), showList());
  const onlyWaiting = box(query.waiting, { onchange: filter });
  const search = entry(query.text, { oninput: filter });
  const listCard = card(
    heading("The samples"),
    field("Number or site", search),
    tick("Only those that wait", onlyWaiting),
    list,
  );
  const latest = latestOnly(() => get("samples", { survey, waiting: onlyWaiting.checked, text: search.value.trim() }));
  const correct = corrector(outcome, may, show);

  const afterwards = (dialog) => async () => {
    const change = await dialog(survey, properties);
    if (!change) return;
    await show();
    const undo = button("Undo", () => correct.undo(change.revision));
    const stored = [`${change.text} Stored as revision ${change.revision}. `, undo];
    put(outcome, notice("good", change.revision ? stored : "Nothing changed."), notes(change.notes));
    outcome.scrollIntoView({ block: "nearest" });
  };

  async function showList() {
    const samples = await latest();
    put(list, sampleTable(survey, samples));
    return samples;
  }

  async function show() {
    const samples = await showList();
    const hasSamples = samples.count > 0;
    const counts = `${counted(samples.count, "sample")}: ${short(samples.waiting)} waiting for results.`;
    put(summary, hasSamples ? counts : "This survey has no samples yet.");
    listCard.hidden = !hasSamples;
    put(
      steps,
      may.edit &&
        card(
          heading("Number and order"),
          h("p", {}, "A field sheet may bring its own numbers. Layers without one get theirs here."),
          actions(
            button("Assign numbers", afterwards(assignNumbers), { class: !hasSamples && "primary" }),
            hasSamples && button("Order analyses", afterwards(orderAnalyses)),
            samples.on_order > 0 && button("Cancel orders", afterwards(cancelOrders)),
          ),
        ),
      hasSamples && card(heading("Send to the lab"), forTheLab(survey, samples)),
      hasSamples &&
        may.edit &&
        card(
          heading("Take the results in"),
          h("p", {}, "Load the filled order sheet, or the lab's own file. The results find their samples by number."),
          actions(link("load", { kind: "results", survey }, "Load the lab's file", { class: "button primary" })),
        ),
    );
  }

  const surveyChoice = choice(
    surveys.map(({ name }) => name),
    survey,
    { onchange: ({ target }) => go("samples", { survey: target.value }) },
  );
  const errorCard = card(heading("The lab's error"), errors);
  put(page, column(card(field("Survey", surveyChoice), summary), outcome, steps, listCard, errorCard));
  await Promise.all([show(), get("lab_error").then((found) => put(errors, labErrors(found)))]);
}
