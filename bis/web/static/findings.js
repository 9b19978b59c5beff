// What `bis check` finds: data that is possible, but suspect.
import {
  actions,
  button,
  card,
  choice,
  column,
  counted,
  field,
  h,
  heading,
  named,
  options,
  put,
  quiet,
  row,
  table,
  valuesOf,
  words,
} from "./dom.js";
import { corrector } from "./corrections.js";
import { dataTabs } from "./data.js";
import { get, go, link, pick } from "./server.js";

export default async function (page, { surveys, properties, may }, query) {
  const inputs = {
    survey: choice([["", "All"], ...surveys.map(({ name }) => name)], query.survey),
    property: choice([["", "All"], ...named(properties.filter((measured) => measured.is_used))], query.property),
    rule: choice([["", "All"]]),
  };
  const [outcome, list] = [card(), card(heading("Checking the data"), h("progress", { "aria-label": "Checking" }))];
  const fields = row(field("Survey", inputs.survey), field("Property", inputs.property), field("Rule", inputs.rule));
  put(
    page,
    column(
      dataTabs("findings"),
      outcome,
      h("form", { class: "card", onchange: () => go("findings", valuesOf(inputs)) }, fields),
      list,
    ),
  );
  const correct = corrector(outcome, may, show);
  const whereIs = ({ survey, site, property }) => ({ survey, site, property });
  const line = (finding) => [
    [link("site", whereIs(finding), finding.site), h("small", {}, finding.survey)],
    words(finding.rule),
    finding.message,
    may.edit &&
      actions(
        link("site", whereIs(finding), "Mend", {
          class: "button",
          "aria-label": `Mend ${finding.site}`,
        }),
        finding.rule === "visit" &&
          button("Join", () => correct.join(finding), { "aria-label": `Join the visits of ${finding.site}` }),
        button("Accept", () => correct.accept(finding), { "aria-label": `Accept the finding at ${finding.site}` }),
      ),
  ];
  async function show() {
    const { rows, count, rules } = await get("findings", pick(query, ["survey", "property", "rule"]));
    const surveysToJoin = [...new Set(rows.filter(({ rule }) => rule === "visit").map(({ survey }) => survey))];
    const joinAll = (survey) => button(`Join all in ${survey}`, () => correct.join({ survey }));
    put(inputs.rule, options([["", "All"], ...rules.map((rule) => [rule, words(rule)])], query.rule));
    put(
      list,
      heading(count ? counted(count, "finding") : "Nothing is suspect"),
      count > 0 && [
        quiet(
          "These are possible, but suspect. Maps and estimates use them until they are corrected.",
          count > rows.length && ` The first ${rows.length} are shown.`,
        ),
        may.edit && surveysToJoin.length > 0 && actions(...surveysToJoin.map(joinAll)),
        table(["Site", "Rule", "Finding", ""], rows.map(line)),
      ],
    );
  }
  await show();
}
