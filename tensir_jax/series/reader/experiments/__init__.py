"""Single cells in other layouts than a row for each: count matrices, and a column for each time."""
