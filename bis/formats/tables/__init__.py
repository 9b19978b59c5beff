"""Tables of text cells from CSV files, workbooks and GIS layers, and their typed columns and faults."""
