"""UPDATE and DELETE on report.site, report.horizon and report.observation."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from support.small_farm import horizons, latest, load_farm, results, snapshot

FIRST, SECOND = "2020-03-14", "2021-03-14"
CARBON = "site = '007' and property = 'organic_carbon' and observed_on = '2020-03-14' and top_cm = 0"
CLAY = "site = 'p2' and property = 'clay'"


@pytest.fixture
def farm(ws):
    return load_farm(ws)


@pytest.fixture
def edit(farm):
    """Runs a statement, and returns what the server said. At the end each is undone, which must leave no trace."""
    states = {}

    def run(statement):
        said, before = [], snapshot(farm)
        with farm.connect() as connection:
            connection.add_notice_handler(lambda notice: said.append(notice.message_primary))
            connection.execute(statement)
        states[latest(farm)] = before
        return " ".join(said)

    yield run
    for number, before in reversed(states.items()):
        farm(f"undo {number}")
        assert snapshot(farm) == before


@pytest.mark.parametrize("table", ["report.observation", "bis.observation"])
def test_the_kind_follows_the_numbers_and_the_typed_text_goes(farm, edit, table):
    number = farm.value(f"select id from report.observation where {CARBON}")
    for change, right in {
        "value = 0.1::float8 + 0.2": ("exact", 0.1 + 0.2, None, None),
        "lower = 3": ("above", None, 3, None),
        "upper = 4": ("interval", None, 3, 4),
        "lower = null": ("below", None, None, 4),
    }.items():
        edit(f"update {table} set {change} where id = {number}")
        assert farm.rows(f"select kind, value, lower, upper, typed from {table} where id = {number}") == [
            (*right, None)
        ]


def test_an_edit_that_a_load_would_refuse_is_refused(farm):
    farm.load("id,x,y,outcome\nshut,200000,500100,refused\n", "--survey farm")
    before = latest(farm), snapshot(farm)
    for statement, words in {
        f"update report.observation set value = 140 where {CLAY}": "impossible",
        f"update report.observation set value = 'NaN' where {CLAY}": "finite",
        f"update report.observation set value = null where {CLAY}": "delete it",
        f"update report.observation set kind = 'below' where {CLAY}": "upper for one below",
        f"update report.observation set unit = 'g/kg' where {CLAY}": "stored in %",
        f"update report.observation set property = 'bulk_density' where {CLAY}": "stored in g/cm3",
        f"update report.observation set typed = '3' where {CLAY}": "cannot be edited",
        f"update report.observation set geom = ST_Translate(geom, 1, 1) where {CLAY}": "report.site",
        f"update report.observation set site = 'p9' where {CLAY}": "no site 'p9'",
        f"update report.observation set site = 'shut' where {CLAY}": "not sampled",
        f"update report.observation set site = 'p3', value = 21 where {CLAY}": "disagree on their value",
        "update report.observation set observed_on = current_date + 9": "future",
        "update bis.profile set observed_on = current_date + 9 where id = 1": "future",
        "update report.horizon set bottom_cm = 31 where bottom_cm = 30": "overlap",
        "update report.horizon set observed_on = observed_on + top_cm::integer + 1": "different dates",
        "update report.horizon set date_precision = 'week'": "day, month or year",
        "update report.site set site = ' p2 ' where site = 'p3'": "already",
        "update report.site set site = ''": "empty",
        "update report.site set survey = 'hof'": "bis rename survey",
        "update report.site set outcome = 'refused'": "not sampled",
        "update report.site set outcome = 'gone'": "not an outcome",
        """update report.site set labels = '{"use": ["a"]}'""": "one text",
        "update report.site set geom = ST_FlipCoordinates(geom)": "outside the area",
        "update bis.site set geom = ST_FlipCoordinates(geom)": "outside the area",
        "update report.site set geom = ST_Point(6, 52)": "degrees",
        "update report.site set geom = ST_Transform(geom, 4326)": "SRID",
        "update report.site set geom = null": "geom",
        "insert into bis.site (survey_id, name, geom) values (1, 'n', ST_Point(0, 0))": "no position",
    }.items():
        with pytest.raises(psycopg.Error, match=words):
            farm.rows(statement)
    farm.rows("update report.observation set value = value; delete from report.site where false")
    assert (latest(farm), snapshot(farm)) == before


def test_a_site_moves_swaps_its_id_and_goes_with_all_its_data(farm, edit):
    edit("set bis.anywhere = on; update report.site set geom = ST_Point(900000.1, 0.7) where site = 'p3'")
    edit("update report.site set geom = ST_Translate(geom, 0, 1), stratum = 'a' where site = 'p3'")
    assert farm.rows("select ST_X(geom), delivered_x from report.site where site = 'p3'") == [(900000.1, None)]
    edit("update report.site set site = case site when 'p2' then '007' else 'p2' end where site in ('p2', '007')")
    assert (len(results(farm, "p2")), len(results(farm, "007"))) == (3, 1)
    edit("delete from report.site where site = 'p2'")
    assert farm.rows("select (select count(*) from bis.observation), count(*) from bis.horizon") == [(3, 2)]


def test_the_samples_of_a_horizon_follow_its_depths_and_its_deletion(farm, edit):
    edit(f"update report.horizon set top_cm = top_cm + 30, bottom_cm = bottom_cm + 30 where observed_on = '{FIRST}'")
    assert results(farm) == [(FIRST, 30, 60, "12"), (FIRST, 60, 90, "15"), (SECOND, 0, 30, "13")]
    assert "2 in all" in edit(f"delete from report.horizon where observed_on = '{SECOND}'")
    assert (len(results(farm)), farm.value("select count(*) from report.profile where site = '007'")) == (2, 1)


@pytest.mark.parametrize("view", ["horizon", "observation"])
def test_each_visit_of_a_series_moves_on_by_a_year(farm, edit, view):
    edit(f"update report.{view} set observed_on = observed_on + interval '1 year' where site = '007'")
    assert results(farm) == [(SECOND, 0, 30, "12"), (SECOND, 30, 60, "15"), ("2022-03-14", 0, 30, "13")]
    assert [row[:3] for row in results(farm)] == [row[:3] for row in horizons(farm)]


def test_a_date_and_its_precision_agree_and_one_observation_moves_alone(farm, edit):
    edit("update report.observation set date_precision = 'year' where site = 'p3'")
    assert horizons(farm, "p3")[0][0] == "2020-01-01"
    edit("update report.observation set observed_on = '2020-06-02' where site = 'p3'")
    assert results(farm, "p3")[0][0] == "2020-06-02"
    edit(f"update report.observation set observed_on = '2019-01-01' where {CLAY}")
    assert horizons(farm, "p2")[0][0] == results(farm, "p2", "organic_carbon")[0][0] == "2020-03-15"


def test_scaling_the_values_warns_of_the_limits_that_it_passed_over(farm, edit):
    assert "2 are limits" in edit("update report.observation set value = value * 10 where property = 'organic_carbon'")
    assert edit("update report.observation set value = value / 2, lower = lower / 2, upper = upper / 2") == ""


def test_a_surveyor_edits_with_a_reason_in_one_revision_and_a_reader_cannot(logins):
    farm = load_farm(logins["surveyor"])
    number = latest(farm) + 1
    farm.rows(f"""set bis.reason = 'Lab letter'; update report.observation set value = 21 where {CLAY};
                  update report.observation set sd = 1 where {CLAY}; update report.horizon set texture = 'loam';
                  update report.site set geom = gis.ST_Translate(geom, 1, 0); delete from report.site where id = 1""")
    assert farm.rows("select revision, reason from report.revision where reason is not null") == [
        (number, "Lab letter")
    ]
    farm(f"""sql "delete from report.observation where {CLAY}" --write --reason Spilled""")
    assert "Spilled" in farm("log")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        logins["reader"].rows("delete from report.horizon")


def test_of_two_edits_of_one_row_at_once_the_second_is_refused_and_not_lost(farm):
    statement = f"update report.observation set value = value + 1 where {CLAY}"
    with ThreadPoolExecutor() as pool, farm.connect() as first:
        with first.transaction():
            first.execute(statement)
            second = pool.submit(farm.rows, statement)
            farm.until("select count(*) > 0 from pg_locks where not granted")
        refusal = second.exception()
    assert isinstance(refusal, psycopg.errors.SerializationFailure | None)
    assert results(farm, "p2")[0][3] == ("21" if refusal else "22")


def test_a_gis_may_write_back_every_column_of_a_feature(farm):
    (feature,) = farm.sql("select * from report.site where site = 'p2'").to_dict("records")
    changed = feature | {"stratum": "wet", "labels": "{}"}
    farm.rows(
        f"update report.site set {', '.join(f'{name} = %({name})s' for name in changed)} where id = %(id)s", changed
    )
    assert farm.rows("select site, delivered_x from report.site where stratum = 'wet'") == [("p2", 200100)]
    assert farm.value("select pg_relation_is_updatable('report.observation', true)") == 4 + 16  # update and delete
