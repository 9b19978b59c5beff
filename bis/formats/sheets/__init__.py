"""Reading a field sheet, in two stages.

The first finds the table's layout and brings it to one tidy form, and reads no number:

- `layout` finds the column of each role, as `mapping` names it or by its title.
- The values become `batches`. A batch is the cells of one property in one column, whether the sheet has a column for
  each property, one for each depth, or a row for each of its `analytes`. `companions` are the columns that go with it.
- `tidy` fills in what was written only on a profile's first row, and marks the rows that are mere repeats.

The second reads that form, and knows nothing of layouts: `places`, `visits`, `depths`, `horizons` and `observations`.
`field_data` runs both stages.

Every step keeps one rule. What the file says about itself is read. If that leaves one sensible meaning, it is taken and
noted. If it leaves two, the load is refused, naming both and the option that settles it. An option that contradicts the
file wins, with a warning that quotes both.
"""
