"""Reading a field sheet, in two stages.

The first stage finds the table's layout and brings it to one tidy form, without reading any number:

- `layout` finds the column of each role, as `mapping` names it or as the finder judges. Its steps are
  `value_columns`, `site_columns`, `depth_columns` and `id_columns`, which share a `column_search` and fill in the
  `column_roles`. The modules `…_proposals` make the options that `bis inspect` prints.
- The values become `batches`. A batch is the cells of one property in one column, whether the sheet has a column for
  each property, one for each depth, or a row for each of its `analytes`. `companions` are the columns that go with it.
- `tidy` fills in what was written only on a profile's first row, and marks the rows that are mere repeats.
- `exported` recognises a file that bis wrote, and takes its edits where it says one thing twice.

The second stage reads that form, and does not depend on the layout: `places`, `visits`, `layer_depths`, `horizons`
and `observations`. `field_data` runs both stages.

Every step follows the same rule. Whatever the file states, such as a unit or a CRS, is used. If that leaves one
sensible reading, the load takes it and says so in a note. If it leaves two, the load is refused, with a message that
names both and the option that chooses between them. An option that contradicts the file takes priority, with a warning
that quotes both.
"""
