"""What the text of one cell or one title says: a number, a date, an angle, a unit or a CRS."""
