// The dialogs that correct stored data, and what follows a correction: stale maps, regenerating, comparing, undoing.
import {
  actions,
  ask,
  badge,
  box,
  button,
  depthOf,
  entry,
  field,
  h,
  message,
  notes,
  notice,
  number,
  primary,
  put,
  quiet,
  row,
  table,
  tick,
  words,
} from "./dom.js";
import { follow, get, link, post } from "./server.js";

// Whether a result names its sample, its lab or its date of analysis, and a cell that shows those.
export const hasAnalysis = ({ aliquot, lab, analysed_on: day }) => Boolean(aliquot || lab || day);
export const analysisOf = ({ aliquot, lab, analysed_on: day }) => [
  h("span", { class: "whole" }, aliquot),
  (lab || day) && h("small", {}, [lab, day && `analysed ${day}`].filter(Boolean).join(", ")),
];

const isEdited = (input) => input.value !== input.defaultValue;

// The boxes for the date and the depths of a result or a sample, and the keys of a request for those that were edited.
function placeBoxes({ visit, top_cm: top, bottom_cm: bottom }) {
  const [date, upper, lower] = [entry(visit), number(top), number(bottom)];
  function changes() {
    if (top != null && !upper.value) throw new Error("Fill in “Top (cm)”.");
    return {
      date: isEdited(date) ? date.value || "undated" : null,
      new_depth: isEdited(upper) || isEdited(lower) ? [+upper.value, lower.value ? +lower.value : null] : null,
    };
  }
  return {
    inputs: [date, upper, lower],
    fields: row(field("Date", date), top != null && [field("Top (cm)", upper), field("Bottom (cm)", lower)]),
    changes,
  };
}

// Makes the dialogs of a page. What each did is shown in `place`, after `refresh` has shown the new data.
export function corrector(place, may, refresh) {
  async function withReason(title, content, verb, work) {
    const reason = entry("", { required: true });
    const form = [content, field("Reason", reason, "It is kept in the history, with your name.")];
    const effects = await ask(title, form, verb, () => work(reason.value));
    await refresh();
    if (effects) show(effects);
  }

  function show({ revision, rows = [], jobs = [], notes: remarks }) {
    const affected = h("div");
    const change = ({ site, item, before, after }) => [site, words(item), before || "none", after || "none"];
    put(
      place,
      notice(
        "good",
        revision ? [`Stored as revision ${revision}. `, button("Undo", () => undo(revision))] : "Nothing changed.",
      ),
      rows.length > 0 && table(["Site", "What", "Before", "After"], rows.slice(0, 8).map(change), true),
      rows.length > 8 && h("small", {}, "These are the first of the rows that changed."),
      notes(remarks),
      affected,
    );
    place.scrollIntoView({ block: "nearest" });
    if (jobs.length)
      showJobs(
        affected,
        jobs.map(({ job }) => job),
      );
  }

  async function showJobs(node, names) {
    const before = new Map((await get("jobs")).map(({ name, version }) => [name, version]));
    async function line({ name, state, why, progress, version }) {
      const isNew = !progress && version > before.get(name) && before.get(name);
      const [product] = isNew ? (await get("job", { name })).main.split("@") : [];
      const compare =
        product && link("map", { product, beside: `${product}@${before.get(name)}` }, "Compare with the old version");
      return [
        link("job", { name }, name),
        badge(progress ? "running" : state),
        progress ? progress[0] : why ? message(why) : compare,
      ];
    }
    async function regenerate() {
      for (const job of names) await post("regenerate", { job });
      await watch();
    }
    const watch = () =>
      follow(node, names, async (jobs, isBusy) => {
        const affectedJobs = jobs.filter(({ name }) => names.includes(name));
        const canRun = may.run && !isBusy && affectedJobs.some(({ state }) => state !== "current");
        const lines = await Promise.all(affectedJobs.map(line));
        put(
          node,
          h("h2", { class: "later" }, "Results that use this data"),
          table(["Job", "State", "Why"], lines, true),
          canRun && actions(primary("Regenerate", regenerate)),
        );
      });
    await watch();
  }

  const undo = (revision) =>
    withReason(
      `Undo revision ${revision}`,
      h("p", {}, "This makes a new revision that reverses it. Nothing is lost."),
      "Undo",
      (reason) => post("undo", { revision, reason }),
    );

  // The keys that single out one observation.
  const only = ({ survey, site, property, top_cm: top, bottom_cm: bottom, visit, lab_method: method, replicate }) => ({
    survey,
    site,
    property,
    replicate,
    depth: top == null ? null : [top, bottom],
    on: visit ?? "undated",
    lab_method: method ?? "",
    is_exact: true,
  });
  const about = (observation) =>
    h(
      "p",
      {},
      [`Site ${observation.site}`, depthOf(observation), observation.visit].filter(Boolean).join(", "),
      `: ${observation.shown} ${observation.unit ?? ""}`,
    );

  function value(observation) {
    const { survey, aliquot, property, shown, unit, lab_method: method, replicate } = observation;
    const text = entry(shown, { required: true, autofocus: true });
    const place = placeBoxes(observation);
    const form = [
      about(observation),
      field(
        unit ? `Value (${unit})` : "Value",
        text,
        unit && "A number, a range such as 40-80, or a limit such as <0.5.",
      ),
      place.fields,
      aliquot && quiet(`The date and the depths are those of sample ${aliquot}, and all its results follow them.`),
    ];
    return withReason(`Correct ${property.replaceAll("_", " ")}`, form, "Save", (reason) => {
      if (![text, ...place.inputs].some(isEdited)) throw new Error("Nothing was changed yet.");
      const whichResult = isEdited(text) && { lab_method: method ?? "", replicate };
      return post("correct", {
        ...(aliquot ? { survey, aliquot, ...whichResult } : only(observation)),
        reason,
        value: isEdited(text) ? { [property]: text.value } : {},
        ...place.changes(),
      });
    });
  }

  function sample(bag) {
    const { survey, site, aliquot, storage } = bag;
    const inputs = {
      new_aliquot: entry(aliquot, { required: true }),
      new_site: entry(site, { required: true }),
      storage: entry(storage),
    };
    const place = placeBoxes(bag);
    const form = [
      row(field("Number", inputs.new_aliquot), field("Site", inputs.new_site)),
      place.fields,
      field("Storage", inputs.storage),
      quiet("The sample's results follow it."),
    ];
    return withReason(`Correct sample ${aliquot}`, form, "Save", (reason) => {
      if (![...Object.values(inputs), ...place.inputs].some(isEdited)) throw new Error("Nothing was changed yet.");
      const edited = Object.entries(inputs).filter(([, input]) => isEdited(input));
      const texts = Object.fromEntries(edited.map(([key, input]) => [key, input.value]));
      return post("correct", { survey, aliquot, reason, ...texts, ...place.changes() });
    });
  }

  const removeSample = ({ survey, aliquot }) =>
    withReason("Delete the sample", h("p", {}, `Sample ${aliquot}, with its results and orders.`), "Delete", (reason) =>
      post("delete", { survey, aliquot, reason }),
    );

  function move({ survey, site }, x, y) {
    const [east, north] = [x, y].map((metres) => number(+metres.toFixed(2), { required: true }));
    const anywhere = box();
    const form = [row(field("x", east), field("y", north)), tick("Allow positions outside the usual area", anywhere)];
    return withReason(`Move site ${site}`, form, "Save", (reason) =>
      post("correct", { survey, site, reason, x: east.value, y: north.value, anywhere: anywhere.checked }),
    );
  }

  function label({ survey, site }) {
    const [name, text] = [entry("", { required: true }), entry("")];
    const form = [field("Name of the label", name), field("Text", text, "Leave it empty to remove the label.")];
    return withReason(`Label site ${site}`, form, "Save", (reason) =>
      post("correct", { survey, site, reason, label: { [name.value]: text.value } }),
    );
  }

  function remove(row) {
    const what = row.property ? about(row) : h("p", {}, `Site ${row.site} of ${row.survey}, with all its data.`);
    const keys = row.property ? only(row) : { survey: row.survey, site: row.site };
    return withReason(`Delete ${row.property?.replaceAll("_", " ") ?? "the site"}`, what, "Delete", (reason) =>
      post("delete", { ...keys, reason }),
    );
  }

  const accept = ({ id, survey, message: text }) =>
    withReason("Accept the finding", h("p", {}, text), "Accept", (reason) =>
      post("accept", { survey, ids: [id], reason }),
    );

  // Without a site, it joins the visits of the whole survey.
  function join({ survey, site, message: text }) {
    const sites = site ? [site] : [];
    const [into, anyDelay] = [entry(""), box()];
    const form = [
      h("p", {}, text ?? "Results that are undated, or dated by their analysis, get the date of their sampling."),
      field("Date of sampling", into, "A day, month or year. It is needed only where several visits could be meant."),
      tick("Also after more than half a year", anyDelay),
    ];
    return withReason(`Join the visits of ${site ?? survey}`, form, "Join", (reason) =>
      post("join", { survey, sites, into: into.value || null, any_delay: anyDelay.checked, reason }),
    );
  }

  return { value, sample, move, label, remove, removeSample, accept, join, undo };
}
