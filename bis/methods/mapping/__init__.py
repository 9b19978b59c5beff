"""The one pipeline that turns a fitted model into a map, and the comparison of map methods."""
