// The faulty rows of a sheet, each with the cells in which it can be corrected.
import { h, message, table, unique } from "./dom.js";

// `corrected` are the cells that were edited so far, and `cellOf` makes the box for a cell.
export function faultsTable(faults, corrected, cellOf, isOneOfTwoFiles) {
  const placeOf = ({ file, row }) => JSON.stringify([file, row]);
  function line(place) {
    const [ofRow, edited] = [faults, corrected].map((list) => list.filter((entry) => placeOf(entry) === place));
    const [file, row] = JSON.parse(place);
    const cells = new Map([
      ...ofRow.flatMap((fault) => Object.entries(fault.cells)),
      ...edited.map(({ title, was }) => [title, was]),
    ]);
    const boxes = [...cells].map(([title, text]) =>
      h("div", {}, h("small", {}, title), cellOf(file, row, title, text)),
    );
    return [
      [row ? String(row) : "", isOneOfTwoFiles && h("small", {}, file)],
      ofRow.length
        ? ofRow.map((fault) => h("div", {}, message(fault.message)))
        : "Corrected here. Your file is not changed.",
      h("div", { class: "cells" }, boxes),
    ];
  }
  const places = unique([...faults, ...corrected].map(placeOf));
  return places.length > 0 && table(["Row", "Fault", "Cells"], places.map(line));
}
