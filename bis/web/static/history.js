// The revisions of the data, each of which can be undone.
import { actions, button, card, column, h, heading, moment, put, table } from "./dom.js";
import { corrector } from "./corrections.js";
import { dataTabs } from "./data.js";
import { get } from "./server.js";

export default async function (page, { may }) {
  const [outcome, list] = [card(), card()];
  put(page, column(dataTabs("history"), outcome, list));
  const correct = corrector(outcome, may, show);
  const undoneBy = new Map();
  const line = ({
    revision,
    created_at: at,
    author,
    summary,
    reason,
    changes_in_words: changes,
    samples,
    has_products: hasProducts,
  }) => [
    String(revision),
    [summary, reason && `: ${reason}`, h("small", {}, changes, samples && `; ${samples}`)],
    [moment(at), h("small", {}, author)],
    undoneBy.has(revision)
      ? h("small", {}, `Undone by ${undoneBy.get(revision)}`)
      : (hasProducts ? may.run : may.edit) &&
        revision > 1 &&
        button("Undo", () => correct.undo(revision), { "aria-label": `Undo revision ${revision}` }),
  ];
  let log = [];
  async function show() {
    const count = log.length;
    log = await get("log");
    while (log.length < count && hasOlder()) await readOlder();
    draw();
  }
  const hasOlder = () => log.at(-1).revision > 1;
  const readOlder = async () => log.push(...(await get("log", { before: log.at(-1).revision })));

  function draw() {
    undoneBy.clear();
    for (const { revision, undoes } of log) if (undoes && !undoneBy.has(revision)) undoneBy.set(undoes, revision);
    put(
      list,
      heading("The latest changes"),
      table(["Revision", "What", "When and who", ""], log.map(line)),
      hasOlder() && actions(button("Show older changes", () => readOlder().then(draw))),
    );
  }
  await show();
}
