"""A refusal that is raised in SQL has a remedy in the words of whoever asked."""

import re

from bis.store.server.schema import sql_files
from bis.store.sql_remedies import JOB_REMEDIES


def test_each_kind_of_refusal_has_a_remedy_and_no_hint_has_a_flag():
    text = "".join(path.read_text() for path in sql_files())
    assert set(re.findall(r"CONSTRAINT = '(\w+)'", text)) <= set(JOB_REMEDIES)
    assert re.findall(r"HINT = [^;]*--\w[^;]*", text) == []


def test_the_command_a_job_and_a_query_each_get_their_own_remedy(ws):
    ws.load("id,x,y,clay\na,200000,500000,>30\nb,200000,500100,20\n", "--survey s")
    ws.load("stratum,area_ha\nall,10\n", "--survey s", "strata")
    assert "with --censored." in ws.refusal("estimate s clay")
    assert 'Set censored to "lower"' in ws.refused_job(
        'name = "m"\nmethod = "estimate"\nsurvey = "s"\nproperty = "clay"'
    )
    assert "censored => 'lower'" in ws.refusal("sql \"select * from report.estimate('s', 'clay')\"")
