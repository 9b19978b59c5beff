"""Reading a lab's results by sample number. The values are read as in any sheet; this finds whose they are.

`number_column` finds the column of the numbers among the `known_samples`, and `result_layout` the other columns.
`lab_controls` leaves out the blanks and standards. `sample_matching` gives each row its sample, and `contradictions`
compares that with what else the row says. `result_data` runs them all.
"""
