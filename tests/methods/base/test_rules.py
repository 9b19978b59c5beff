"""How a key that does not apply is refused and documented."""

import tomllib

import pytest
from conftest import ROOT
from support.simulated_field import CLAY

import bis
from bis.errors import BisError
from bis.methods import method_module, method_names
from bis.runs.definitions import parse_job
from bis.runs.job_keys import commented_job, keys_of

GRID = 'name = "plan"\nmethod = "sample"\nalgorithm = "regular_grid"\narea = "height"\ncount = 6\n'


def refusal(text):
    with pytest.raises(BisError) as caught:
        parse_job(tomllib.loads(text))
    return str(caught.value)


def test_a_refusal_names_each_key_with_its_cause_and_its_remedy():
    assert refusal(CLAY + 'min_coverage = 0.9\ndepth_method = "spline"').split("\n  ") == [
        f"{key} has no effect here. It applies only with a depth range. Remove it, or give depth."
        for key in ("depth_method", "min_coverage")
    ]
    assert refusal(CLAY.replace("range = 100", 'range = 100, fit = "wls"')).startswith("variogram: fit has no effect")


def test_a_number_must_be_the_last_source_of_the_water_table():
    job = 'name = "now"\nmethod = "peat_update"\nyear = 2020\nlowest_water_table = '
    assert parse_job(tomllib.loads(job + '["site", "wet", 120]')).needs == ["wet"]
    assert "Put the number last" in refusal(job + '[120, "site"]')


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").rglob("*.toml")), ids=lambda path: path.stem)
def test_a_job_is_accepted_with_all_its_defaults_written_out(path):
    job = parse_job(tomllib.loads(path.read_text()))
    stored = {"name": job.name, "method": job.method} | job.parameters.model_dump(mode="json")
    assert parse_job(stored) == job


@pytest.mark.parametrize("method", method_names())
def test_each_rule_is_documented_with_its_keys(method):
    model = method_module(method).Parameters
    described = {".".join(key.path): key.description for key in keys_of(model)}
    written = " ".join(commented_job(method).replace("#", "").split())
    for rule in model.all_rules():
        assert all(rule.sentence in described[key] for key in rule.keys)
        assert rule.sentence in written


def test_a_seed_is_drawn_only_where_it_is_used_and_otherwise_gets_a_note(field):
    assert "no effect" not in field.run(GRID)
    assert field.value("select parameters->>'seed' from bis.run") is None
    points = field.checksums("plan")
    assert "seed has no effect here" in field.run(GRID + "seed = 5")
    assert field.checksums("plan") == points
    field.run(GRID.replace("regular_grid", "grid_random"))
    assert field.value("select parameters->>'seed' from bis.run order by id desc") is not None
    assert "no effect" not in field.run(GRID)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"variogram": {"anisotropic": True, "angle": 30.0}}, "anisotropic has no effect here"),
        ({"covariates": [["height", "wet"]], "select": True}, "select has no effect here"),
    ],
)
def test_a_key_that_others_make_idle_is_refused(keys, complaint):
    with pytest.raises(BisError, match=f"{complaint}.* Remove it"):
        parse_job({"name": "clay", "method": "kriging", "property": "clay"} | keys)


def test_a_summary_that_names_an_option_is_text_to_a_python_program(field):
    with bis.connect(field.url) as soil:
        summary = soil.run(tomllib.loads(GRID)).summary
    assert "Load the results with `plan`." in " ".join(summary)


def test_a_method_with_one_scale_has_no_key_transform():
    with pytest.raises(BisError, match="There is no key 'transform' here"):
        parse_job({"name": "texture", "method": "texture", "transform": "auto"})


def test_a_comparison_refuses_a_version_whose_keys_are_refused(field):
    field.run(CLAY)
    job = 'name = "curves"\nmethod = "compare"\njobs = ["clay"]\nrepeats = 1\n'
    assert "There is no key 'refit'" in field.refused_job(job + "refit = false")
    field.rows(
        """set session_replication_role = replica; update bis.run set parameters = parameters || '{"select": true}'"""
    )
    assert "Correct the job that made 'clay/prediction'" in field.refused_job(job)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "kriging", "property": "clay", "depth": [0]}, "depth: it should have at least 2 items, not [0]."),
        ({"method": "sample", "algorithm": "directed", "count": 4}, "Give guide."),
    ],
)
def test_a_refusal_is_in_plain_words(keys, message):
    with pytest.raises(BisError) as refusal:
        parse_job({"name": "a"} | keys)
    assert str(refusal.value) == message
