"""`bis check`: each rule on a fault and on what only looks like one, and the life of an acceptance. Simulated data."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from support.simulated_field import CLAY

import bis
from benchmarks.checking import FAULTS, LAYOUTS, load, simulated
from bis.store.field.suspects import RULES

UNITS = {"organic_carbon": "g/kg", "organic_matter": "g/kg", "bulk_density": "g/cm3", "zinc": "mg/kg"}
UNITS |= {"clay": "%", "silt": "%", "sand": "%", "peat_thickness": "cm"}

UNCHECKED = "set local bis.is_checked = on; "  # as version 1 let an edit through


@pytest.fixture
def soil(ws):
    with bis.connect(ws.url) as connection:
        connection.add_property("zinc", "mg/kg")
        yield connection


def put(ws, rows, survey="s", options="", kind="points"):
    values = " ".join(f"--value {name}={name}:{UNITS[name]}" for name in rows if name in UNITS)
    ws.load(rows, f"--survey {survey} {values} {options}", kind)


def scattered(n=60, seed=0, prefix="p", left=200_000, **values):
    random = np.random.default_rng(seed)
    rows = {"id": [f"{prefix}{number}" for number in range(n)], "x": left + random.uniform(0, 1000, n)}
    rows |= {"y": 500_000 + random.uniform(0, 1000, n)}
    return pd.DataFrame(rows | {name: usual * random.lognormal(0, 0.2, n) for name, usual in values.items()}).round(1)


def layers(names, *rows):
    """A site with one layer for each row."""
    return scattered(len(rows)).join(pd.DataFrame(rows, columns=names)).assign(top=0, bottom=30)


def sites(soil, rule, survey=None):
    return set(soil.check(survey, rule=rule).site)


def test_texture_is_suspect_only_if_no_allowed_values_add_up(ws, soil):
    rows = [(20, 30, 50), (20, 30, 53), (20, 30, 70), ("<5", 30, 50), ("<30", 30, 50), (">40", 30, 50), (">10", 30, 20)]
    put(ws, layers(["clay", "silt", "sand"], *rows, (60, None, 60), (10, None, 20), ("10-40", 30, 50)))
    messages = soil.check(rule="texture").set_index("site").message
    assert set(messages.index) == {"p2", "p3", "p5", "p7"}
    assert (
        messages["p2"] == "The texture at 0 to 30 cm (clay 20 %, silt 30 %, sand 70 %) adds up to 120 %, not to 100 %."
    )
    assert "at most 85 %" in messages["p3"] and "at least 120 %" in messages["p5"]


def test_a_replicate_is_suspect_only_if_it_suits_none_of_the_others(ws, soil):
    rows = layers(["clay", "silt", "sand"], (20, 30, 50), (40, 30, 30), (20, 30, 50), (70, 30, 50))
    put(ws, rows.drop(columns="id").assign(x=[200_000, 200_000, 200_100, 200_100], y=500_000))
    (message,) = soil.check(rule="texture").message
    assert "clay 70 %" in message


def test_carbon_against_organic_matter_and_density(ws, soil):
    rows = [(30, 20, None), ("<30", 20, None), (30, ">20", None), (">30", "<20", None), (20, 35, 1.4), (450, 800, 0.1)]
    rows += [(450, None, 1.4), (5, None, 0.2), ("<450", None, 1.4), (">5", None, 0.2), (None, 800, ">1.2")]
    put(ws, layers(["organic_carbon", "organic_matter", "bulk_density"], *rows))
    assert sites(soil, "carbon") == {"p0", "p3"}
    assert sites(soil, "density") == {"p6", "p7", "p10"}
    assert soil.check("s", "p6", rule="density").message[0].endswith("seldom denser than 0.67 g/cm3.")


def test_a_censored_value_is_far_from_its_neighbours_only_if_all_that_it_allows_is(ws, soil):
    rows = scattered(200, zinc=100).astype({"zinc": object})
    rows.loc[:6, "zinc"] = [2000, 5, ">2000", "<5", "<2000", ">5", "5-2000"]
    put(ws, rows.assign(x=200_000 + np.arange(200) * 29 % 200 * 10, y=500_000))
    assert sites(soil, "neighbours") == {"p0", "p1", "p2", "p3"}


def test_peat_that_the_horizons_describe_is_compared_too(ws, soil):
    rows = scattered(40).assign(thick=[600, *range(30, 69)])
    peat = rows.assign(top=0, bottom=rows.thick, soil="V")
    sand = rows.assign(top=rows.thick, bottom=700, soil="Z")
    put(ws, pd.concat([peat, sand]), options="--peat-when soil=V", kind="profiles")
    assert list(soil.check().site) == ["p0"]


def test_a_spike_in_depth_is_blamed_alone_and_buried_peat_is_left_alone(ws, soil):
    profiles = {
        "spike": [32, 1.5, 35, 7],
        "peat": [20, 400, 10, 5],
        "step": [400, 380, 5, 3],
        "open": [20, "<300", 9, 5],
    }
    rows = pd.DataFrame(
        {"id": name, "x": 200_000 + 50 * len(name), "y": 500_000, "top": 20 * n, "bottom": 20 * n + 20}
        | {"organic_carbon": value, "soil": "V" if value in (380, 400) else "Z"}
        for name, values in profiles.items()
        for n, value in enumerate(values)
    )
    put(ws, rows, options="--peat-when soil=V", kind="profiles")
    assert soil.check()[["site", "rule", "top_cm"]].to_numpy().tolist() == [["spike", "depth", 20]]


@pytest.mark.parametrize("n, strays", [(6, 1), (60, 3)])
def test_sites_outside_the_cluster(ws, soil, n, strays):
    rows = scattered(n, clay=20)
    rows.loc[: strays - 1, "y"] -= 100_000
    put(ws, rows)
    assert sites(soil, "position") == set(rows.id[:strays])


def test_a_copy_is_found_in_another_survey_but_a_revisit_is_none(ws, soil):
    rows = scattered(30, clay=20, zinc=100).assign(date="2020-05-01")
    put(ws, rows)
    put(ws, rows[:1].assign(id="again"), "other")
    put(ws, rows[1:2].assign(date="2021-05-01"))
    assert sites(soil, "duplicate") == {"p0", "again"}
    assert "as site p0 of survey s, which lies at the same place" in soil.check("other").message[0]


@pytest.mark.parametrize("factor", [0.01, 0.1, 10, 100, 2.5])
@pytest.mark.parametrize("kind", ["load", "date", "method", "survey"])
def test_a_batch_that_is_a_power_of_ten_off(ws, soil, kind, factor):
    good, bad = scattered(zinc=1000), scattered(20, 1, "b", 201_000, zinc=1000 * factor)
    if kind in ("load", "survey"):
        put(ws, good)
        put(ws, bad, "s" if kind == "load" else "other")
    elif kind == "date":
        put(ws, pd.concat([good.assign(date="2020-05-01"), bad.assign(date="2020-05-02")]))
    else:
        put(ws, pd.concat([good.assign(how="A"), bad.assign(how="B")]), options="--lab-method how")
    findings = soil.check(rule="batch")
    assert set(findings.site) == (set() if factor == 2.5 else set(bad.id))
    words = f"about {max(factor, 1 / factor):.0f} times as {'high' if factor > 1 else 'low'}"
    assert all(words in message for message in findings.message)


def test_a_subsoil_load_and_a_distant_survey_are_no_batches(ws, soil):
    put(ws, scattered(organic_carbon=30).assign(top=0, bottom=30))
    put(ws, scattered(organic_carbon=3).assign(top=60, bottom=100))
    put(ws, scattered(20, 1, "b", 150_000, organic_carbon=300).assign(top=0, bottom=30), "bog")
    assert soil.check().empty


def test_depths_piled_at_the_probes_length_until_they_are_censored(ws, soil):
    rows = scattered(100).assign(peat_thickness=np.random.default_rng(0).integers(0, 17, 100).clip(max=12) * 10)
    put(ws, rows)
    assert sites(soil, "probe") == set(rows.id[rows.peat_thickness == 120])
    assert ws("check").count("these values should be >120") == 1
    ws.rows("update bis.observation set kind = 'above', lower = value, value = null where value = 120")
    assert sites(soil, "probe") == set()


def test_a_date_in_the_future(ws, soil):
    put(ws, scattered(3, clay=20).assign(date=str(datetime.date.today())))
    assert soil.check().empty
    ws.rows(UNCHECKED + "update bis.observation set observed_on = '2150-03-01' where id = 1")
    assert list(soil.check().message) == ["The site has a visit dated 2150-03-01, which is in the future."]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sound_surveys_raise_few_alarms(soil, layout):
    rows = simulated(layout, 100)
    load(soil, rows, layout)
    assert soil.check().site.nunique() <= 0.02 * rows.id.nunique()


@pytest.mark.exhaustive
def test_the_command_lists_every_rule(ws, soil):
    rows = simulated("field", 100)
    for number, (_, plant) in enumerate(FAULTS.values()):
        if number not in (9, 10):  # one batch is enough
            plant(rows, f"p{10 * number + 1}")
    load(soil, rows, "field")
    ws.rows(UNCHECKED + "update bis.profile set observed_on = '2150-01-01' where id = 1")
    ws.load("id,x,y,date,top,bottom,clay (%)\nA,200100,499900,2024-03-02,0,30,12\n", "--survey split")
    ws.load("id,date,top,bottom,ph_water\nA,2024-04-20,0,30,6.1\n", "--survey split")
    findings = json.loads(ws.attempt("check --format json").stdout)
    assert {row["rule"] for row in findings} == set(RULES)
    assert ws.rows("select count(distinct id), count(geom) from report.suspect") == [(len(findings), len(findings))]
    assert all(rule in " ".join(ws("check --help").split()) for rule in RULES)


@pytest.mark.exhaustive
def test_an_acceptance_lasts_as_long_as_its_data(field):
    field.rows("update bis.observation set value = 99 where id = 1")
    field.run(CLAY)
    listed = "select site from report.suspect"
    assert field.rows(listed) == [("p0",)]
    assert (field.attempt("check").exit_code, field.attempt("check --strict").exit_code) == (0, 1)
    field("accept s p0 --reason 'A clay pit' --dry-run")
    assert field.rows(listed) == [("p0",)]
    field("accept s p0 --reason 'A clay pit'")
    accepted = field.value("select revision from report.acceptance where reason = 'A clay pit'")
    assert "A clay pit" in field("check --accepted") and "Nothing is suspect" in field("check --strict")
    assert field.state("clay") == "current"
    field(f"undo {accepted}")
    assert field.rows(listed) == [("p0",)]
    field(f"undo {accepted + 1}")
    field.rows("update bis.site set name = 'pit' where name = 'p0'; update bis.survey set name = 'farm'")
    field.rows("update bis.observation set value = value + 1 where id > 1")
    assert field.rows(listed) == []
    assert field.rows("select survey, site, revision from report.acceptance") == [("farm", "pit", accepted)]
    field.rows("update bis.observation set value = 98 where id = 1")
    assert field.rows(listed) == [("pit",)]
    field(f"accept farm --id {field.value('select id from report.suspect')} --reason Again")
    field("accept farm pit --withdraw --reason 'It was another pit'")
    assert field.rows(listed) == [("pit",)]
    field("accept farm --reason Again")
    field.rows("delete from bis.observation where id = 1; delete from bis.site where name = 'pit'")
    assert field.rows(listed) == field.rows("select * from report.acceptance") == []


def test_a_mistyped_name_is_not_a_clean_result(field):
    assert "Did you mean 'texture'" in field.refusal("check --rule textur")
    assert "no survey 't'" in field.refusal("check --survey t")
    assert "no site 'q'" in field.refusal("accept s q --reason x")
    assert "No open finding matches" in field.refusal("accept s p1 --reason x")
    assert "the id 5" in field.refusal("accept s --id 5 --reason x")
    assert "reason is empty" in field.refusal("accept s --reason ' '")


def test_a_reader_checks_and_a_surveyor_accepts(logins):
    put(logins["surveyor"], layers(["clay", "silt", "sand"], (50, 50, 50)))
    assert "150 %" in logins["reader"]("check")
    assert "may not" in logins["reader"].refusal("accept s --reason Fine")
    with bis.connect(logins["surveyor"].url) as soil:
        with pytest.raises(bis.BisError, match="No open finding"):
            soil.accept("s", ids=[], reason="An empty selection is not everything")
        assert list(soil.accept("s", ids=soil.check().id, reason="Fine").rule) == ["texture"]
        assert soil.check(accepted=True).author[0].endswith("a_surveyor")
    assert logins["reader"].rows("select * from report.suspect") == []


def test_real_zinc_is_left_alone(meuse):
    assert "Nothing is suspect" in meuse("check")
