"""An upgrade links stored observations to their samples, and makes the samples' numbers unique."""

import subprocess

import pytest

from bis.store.postgres.installations import client_programs

# Simulated. Site a has one bag from its topsoil and two from its subsoil, and site b has the same number as site a.
STORED = """
    insert into bis.survey (name) values ('bags');
    insert into bis.site (survey_id, name, geom)
    select v.id, s.name, ST_Point(200000 + s.x, 500000, 28992)
    from bis.survey v, (values ('a', 0), ('b', 50)) s (name, x) where v.name = 'bags';
    insert into bis.aliquot (site_id, name, observed_on, top_cm, bottom_cm)
    select s.id, a.name, '2019-04-01', top, top + 30
    from (values ('a', '1', 0), ('a', '2', 30), ('a', '3', 30), ('b', '1', 0)) a (site, name, top)
    join bis.site s on s.name = a.site;
    insert into bis.observation (site_id, property_id, observed_on, top_cm, bottom_cm, value)
    select s.id, bis.property_id('clay'), day::date, top, top + 30, value
    from (values ('a', '2019-04-01', 0, 11), ('a', '2019-04-01', 30, 12), ('b', '2019-04-01', 0, 13),
                 ('b', null, 0, 14)) o (site, day, top, value)
    join bis.site s on s.name = o.site"""
LINKS = "select value, aliquot from report.observation where survey = 'bags' order by 1"


@pytest.mark.parametrize("release", ["33feffc", "dca4e11"])
@pytest.mark.exhaustive
def test_an_upgrade_links_the_observations_that_only_one_sample_fits(workspace, shared, release):
    ws = workspace(None)
    dump = shared / "released" / release / "database.dump"
    restore = client_programs(15)[0][1] / "pg_restore"
    subprocess.run([restore, "--no-owner", "--no-acl", "--dbname", ws.url, dump], check=True)
    ws.rows(STORED)
    ws.rows("update bis.observation set value = 10 where value = 11 and observed_on = '2019-04-01'")
    correction = ws.value("select max(id) from bis.revision")
    assert "2 samples shared their number" in ws("upgrade --no-backup")
    assert ws.value("select max(id) from bis.revision where summary not like '%built-in%'") == correction
    assert ws.rows(LINKS) == [(10, "a/1"), (12, None), (13, "b/1"), (14, None)]
    ws(f"undo {correction}")
    assert ws.rows(LINKS)[0] == (11, "a/1")
    ws("set bags b --on 2019 --date 2019-04-02 --reason 'Field book'")
    assert ws.value("select observed_on::text from report.observation where aliquot = 'b/1'") == "2019-04-02"
