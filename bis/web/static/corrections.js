// The dialogs that correct stored data, and what follows a correction: stale maps, regenerating, comparing, undoing.
import {
  actions,
  ask,
  badge,
  box,
  button,
  choice,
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
  spoken,
  table,
  tick,
  titleWithUnit,
  withUnit,
  words,
} from "./dom.js";
import { follow, get, link, pick, post } from "./server.js";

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
  // `work` gets the reason, and the revision at which the site was `seen` unless the user chooses to overrule that.
  async function withReason(title, content, verb, work, seen = null) {
    const reason = entry("", { required: true });
    const overrule = box();
    const overruling = Object.assign(tick("I have read that. Store mine all the same.", overrule), { hidden: true });
    const form = [content, field("Reason", reason, "It is kept in the history, with your name."), overruling];
    const effects = await ask(title, form, verb, () =>
      work(reason.value, overrule.checked ? null : seen).catch((error) => {
        if (error.status === 409) overruling.hidden = false;
        throw error;
      }),
    );
    await refresh();
    if (effects) show(effects);
  }
  // The same for a row, which has the `revision` at which the page read it.
  const correcting = ({ revision }, title, content, verb, route, body) =>
    withReason(title, content, verb, async (reason, seen) => post(route, { ...body(), reason, seen }), revision);

  function show({ revision, rows = [], jobs = [], notes: remarks }) {
    const affected = h("div");
    const change = ({ site, item, before, after }) => [site, words(item), before || "none", after || "none"];
    put(
      place,
      notice(
        "good",
        revision ? [`Stored as revision ${revision}. `, button("Undo", () => undo(revision))] : "Nothing changed.",
      ),
      rows.length > 0 && table(["Site", "What", "Before", "After"], rows.slice(0, 8).map(change)),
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
    async function line({ name, state, why, activity, progress, version }) {
      const isNew = !progress && version > before.get(name) && before.get(name);
      const [product] = isNew ? (await get("job", { name })).main.split("@") : [];
      const compare =
        product && link("map", { product, beside: `${product}@${before.get(name)}` }, "Compare with the old version");
      return [
        link("job", { name }, name),
        badge(activity ?? state),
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
          table(["Job", "State", "Why"], lines),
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
      `: ${withUnit(observation.shown, observation.unit)}`,
    );

  function value(observation) {
    const { survey, aliquot, property, shown, unit, lab_method: method, replicate } = observation;
    const text = entry(shown, { required: true, autofocus: true });
    const place = placeBoxes(observation);
    const form = [
      about(observation),
      field(titleWithUnit("Value", unit), text, unit && "A number, a range such as 40-80, or a limit such as <0.5."),
      place.fields,
      aliquot && quiet(`The date and the depths are those of sample ${aliquot}, and all its results follow them.`),
    ];
    return correcting(observation, `Correct ${spoken(property)}`, form, "Save", "correct", () => {
      if (![text, ...place.inputs].some(isEdited)) throw new Error("Nothing was changed yet.");
      const whichResult = isEdited(text) && { lab_method: method ?? "", replicate };
      return {
        ...(aliquot ? { survey, aliquot, ...whichResult } : only(observation)),
        value: isEdited(text) ? { [property]: text.value } : {},
        ...place.changes(),
      };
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
    return correcting(bag, `Correct sample ${aliquot}`, form, "Save", "correct", () => {
      if (![...Object.values(inputs), ...place.inputs].some(isEdited)) throw new Error("Nothing was changed yet.");
      const edited = Object.entries(inputs).filter(([, input]) => isEdited(input));
      const texts = Object.fromEntries(edited.map(([key, input]) => [key, input.value]));
      return { survey, aliquot, ...texts, ...place.changes() };
    });
  }

  function removeSample(bag) {
    const what = h("p", {}, `Sample ${bag.aliquot}, with its results and orders.`);
    return correcting(bag, "Delete the sample", what, "Delete", "delete", () => pick(bag, ["survey", "aliquot"]));
  }

  const ofSite = (record) => pick(record, ["survey", "site"]);
  const correctSite = (record, title, form, changes) =>
    correcting(record, title, form, "Save", "correct", () => ({ ...ofSite(record), ...changes() }));

  function move(record, x, y) {
    const [east, north] = [x, y].map((metres) => number(+metres.toFixed(2), { required: true }));
    const anywhere = box();
    const form = [row(field("x", east), field("y", north)), tick("Allow positions outside the usual area", anywhere)];
    return correctSite(record, `Move site ${record.site}`, form, () => ({
      x: east.value,
      y: north.value,
      anywhere: anywhere.checked,
    }));
  }

  function label(record) {
    const [name, text] = [entry("", { required: true }), entry("")];
    const form = [field("Name of the label", name), field("Text", text, "Leave it empty to remove the label.")];
    return correctSite(record, `Label site ${record.site}`, form, () => ({ label: { [name.value]: text.value } }));
  }

  function outcome(record) {
    const chosen = choice(["sampled", "refused", "not soil"], record.outcome);
    const form = field("Outcome", chosen, "A point that is refused or not soil is replaced by the next spare.");
    return correctSite(record, `The outcome at point ${record.site}`, form, () => ({ outcome: chosen.value }));
  }

  function remove(record) {
    const what = record.property
      ? about(record)
      : h("p", {}, `Site ${record.site} of ${record.survey}, with all its data.`);
    const title = `Delete ${record.property ? spoken(record.property) : "the site"}`;
    return correcting(record, title, what, "Delete", "delete", () => (record.property ? only(record) : ofSite(record)));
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

  return { value, sample, move, label, outcome, remove, removeSample, accept, join, undo };
}
