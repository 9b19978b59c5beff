"""Finding what each column of a table means, from its title, its values and its neighbours together.

- `title_words` splits a title into words, and `column_profiles` describes the values.
- A judge weighs those into `verdicts`: a meaning, the reasons for and against it, and how sure it is. There is one
  for ids, positions, depths and dates. The modules `property_…` and `value_…` judge the properties and their units.
- `role_titles` has the few titles that need no judging, and `usual_titles` finds them.
- A load takes what is sure. `bis inspect` and the page put the rest as `questions`.
"""
