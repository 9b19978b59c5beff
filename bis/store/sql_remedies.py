"""The remedies for refusals that are raised in SQL.

A RAISE has a HINT in words that suit someone who writes SQL. Where those would not suit the command, Python or the
page, it also names its kind with `USING CONSTRAINT = 'name'`, and the remedy of that name replaces the hint.
"""

from collections.abc import Mapping

from bis.messages import AddOption, Command, Key, Option, Text, WithCommand

Remedies = Mapping[str, Text]

CHOOSE_A_DEPTH = "Say which to use with " + Key("depth") + ": a top and a bottom in cm, such as [0, 30]."
"""The remedy for a job whose values are of several depths."""
_NO_UPPER_BOUND = "A value like >120 has no upper bound, and its middle is 120."

REMEDIES: Remedies = {
    "survey_has_a_design": (
        "Load its strata " + WithCommand("load strata") + ", or load its points with " + Option("plan") + "."
    ),
    "design_has_the_stratum": (
        "Load the sites with " + Option("stratum") + ", and every stratum " + WithCommand("load strata") + "."
    ),
    "stratum_has_two_units": "To join each such stratum to the next one, " + AddOption("collapse", "auto") + ".",
    "stratum_has_a_value": (
        "Load their values, or take each to be like another stratum, "
        + WithCommand("estimate", "SURVEY", "PROPERTY", collapse='{"2": "1"}')
        + "."
    ),
    "censored_values_have_a_rule": (
        "Choose their lower, middle or upper value with " + Option("censored") + f". {_NO_UPPER_BOUND}"
    ),
    "values_have_one_depth": "Give the top and the bottom with " + Option("depth") + ".",
    "raster_holds_classes": "Load it with " + Option("categorical") + ", or reclassify it.",
    "site_id_is_taken": (
        "Choose another id. Two that are one site can be merged " + WithCommand("rename", "site", merge=True) + "."
    ),
    "unknown_survey": "report.survey lists them. A survey is renamed " + WithCommand("rename", "survey") + ".",
    "unknown_site": "report.site lists them. A site is renamed " + WithCommand("rename", "site") + ".",
    "result_has_the_place_of_its_sample": (
        "Correct the whole sample or visit, and its results follow. If the result is of another sample or of none, set "
        "its aliquot in report.observation."
    ),
    "parent_has_data": "Delete that first, or use " + Command("delete") + ", which does both.",
    "product_name_is_free": "Give it a name that is free, " + WithCommand("rename", "product") + ".",
}

JOB_REMEDIES: Remedies = {
    **REMEDIES,
    "stratum_has_two_units": (
        'Join each such stratum to a similar one, as in collapse = {"2" = "1"}, or to the next one with '
        'collapse = "auto".'
    ),
    "stratum_has_a_value": (
        'Name only the other strata in strata, or take each to be like another stratum, as in collapse = {"2" = "1"}.'
    ),
    "censored_values_have_a_rule": "Set " + Key("censored") + f' to "lower", "middle" or "upper". {_NO_UPPER_BOUND}',
    "values_have_one_depth": CHOOSE_A_DEPTH,
    "change_has_two_rounds": (
        "Name the second round by later_survey or by later_years. For one survey, give years = 1998 and "
        "later_years = 2015."
    ),
}
"""For a run, whose estimators take their arguments from the keys of its job."""

NO_REMEDIES: Remedies = {}
"""For a user's own SQL, which the hints suit."""
