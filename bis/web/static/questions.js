// What is not sure about a file. A question with `answers` has a control, and each answer sets options of the load.
import { choice, field, h, notes, withSpokenProperties } from "./dom.js";

// Whether the user's choices have settled a question that the first look at the file raised.
function isSettled({ column: title, settled_by: option }, columns, settings) {
  if (title) return columns.some((column) => column.title === title && column.property);
  if (option === "value") return columns.some(({ property }) => property);
  return Boolean(option) && (columns.some(({ role }) => role === option) || Boolean(settings[option]));
}

// An option that is not set counts as "", which says that there is no such column.
const isChosen = ({ options }, settings) =>
  Object.entries(options).every(([name, value]) =>
    Array.isArray(value) ? value.every((text) => settings[name]?.includes(text)) : (settings[name] ?? "") === value,
  );

// The options of the load with one answer in place of any other. The texts of a repeated option are added to it.
export function answered(settings, { answers, column: title }, chosen) {
  const changed = { ...settings, ignore: (settings.ignore ?? []).filter((ignored) => ignored !== title) };
  const namesTheColumn = (text) => Boolean(title) && `${text}:`.includes(`=${title}:`);
  for (const [name, value] of Object.entries(chosen.options)) {
    if (!Array.isArray(value)) changed[name] = value;
    else {
      const ofAnswers = answers.flatMap(({ options }) => options[name] ?? []);
      const others = (settings[name] ?? []).filter((text) => !ofAnswers.includes(text) && !namesTheColumn(text));
      changed[name] = [...others, ...value];
    }
  }
  return changed;
}

// `settings` are the options of the load as they stand. `answer` is called with a question and its chosen answer.
export function questionList(doubts, columns, settings, answer) {
  function control(question) {
    const position = question.answers.findIndex((candidate) => isChosen(candidate, settings));
    const list = question.answers.map(({ text }, index) => [index, withSpokenProperties(text)]);
    const isLeftOut = question.column && !isSettled(question, columns, settings);
    if (position < 0) list.unshift([position, isLeftOut ? "Not loaded" : "Something else"]);
    const onchange = ({ target }) => answer(question, question.answers[target.value]);
    return field(withSpokenProperties(question.asked), choice(list, position, { onchange }));
  }
  const questions = doubts.filter(({ answers }) => answers?.length);
  return [
    questions.length > 0 &&
      h("div", { class: "questions" }, h("h3", {}, "Check before you load"), questions.map(control)),
    notes(doubts.filter((doubt) => !questions.includes(doubt) && !isSettled(doubt, columns, settings))),
  ];
}
