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
  row,
  table,
  tick,
  words,
} from "./dom.js";
import { follow, get, link, post } from "./server.js";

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
    const { property, shown, unit, visit, top_cm: top, bottom_cm: bottom } = observation;
    const [text, date, upper, lower] = [
      entry(shown, { required: true, autofocus: true }),
      entry(visit),
      number(top),
      number(bottom),
    ];
    const form = [
      about(observation),
      field(
        unit ? `Value (${unit})` : "Value",
        text,
        unit && "A number, a range such as 40-80, or a limit such as <0.5.",
      ),
      row(field("Date", date), top != null && [field("Top (cm)", upper), field("Bottom (cm)", lower)]),
    ];
    const isEdited = (input) => input.value !== input.defaultValue;
    return withReason(`Correct ${property.replaceAll("_", " ")}`, form, "Save", (reason) => {
      if (![text, date, upper, lower].some(isEdited)) throw new Error("Nothing was changed yet.");
      if (top != null && !upper.value) throw new Error("Fill in “Top (cm)”.");
      return post("correct", {
        ...only(observation),
        reason,
        value: isEdited(text) ? { [property]: text.value } : {},
        date: isEdited(date) ? date.value || "undated" : null,
        new_depth: isEdited(upper) || isEdited(lower) ? [+upper.value, lower.value ? +lower.value : null] : null,
      });
    });
  }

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

  return { value, move, label, remove, accept, undo };
}
