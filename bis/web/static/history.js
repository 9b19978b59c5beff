// The latest revisions of the data, each of which can be undone.
import { button, card, column, h, heading, moment, put, table } from "./dom.js";
import { corrector } from "./corrections.js";
import { tabs } from "./data.js";
import { get } from "./server.js";

export default async function (page, { may }) {
  const [outcome, list] = [card(), card()];
  put(page, column(tabs("history"), outcome, list));
  const correct = corrector(outcome, may, show);
  const undoneBy = new Map();
  const line = ({ revision, created_at: at, author, summary, reason, changes_in_words: changes, samples }) => [
    String(revision),
    [summary, reason && `: ${reason}`, h("small", {}, changes, samples && `; ${samples}`)],
    [moment(at), h("small", {}, author)],
    undoneBy.has(revision)
      ? h("small", {}, `Undone by ${undoneBy.get(revision)}`)
      : may.edit &&
        revision > 1 &&
        button("Undo", () => correct.undo(revision), { "aria-label": `Undo revision ${revision}` }),
  ];
  async function show() {
    const log = await get("log");
    undoneBy.clear();
    for (const { revision, undoes } of log) if (undoes && !undoneBy.has(revision)) undoneBy.set(undoes, revision);
    put(
      list,
      heading("The latest changes"),
      table(["Revision", "What", "When and who", ""], log.map(line), true),
    );
  }
  await show();
}
