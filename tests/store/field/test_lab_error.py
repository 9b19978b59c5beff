"""`report.lab_error`: what duplicates show of the error of a result. The data is simulated."""

import pytest
from pytest import approx
from scipy.stats import chi2

import bis
from benchmarks.calibration.lab_error import CASES, trials_of
from benchmarks.calibration.world import World

BAGS = """id,x,y,date,top,bottom,sample,organic_carbon (g/kg)
a,200000,500000,2020-05-01,0,30,1,10
a,200000,500000,2020-05-01,0,30,2,16
b,200100,500000,2020-05-01,0,30,3,40
c,200200,500000,2020-05-01,0,30,4,<2
"""
ANALYSE_AGAIN = """
    insert into bis.observation (site_id, property_id, observed_on, top_cm, bottom_cm, aliquot_id, replicate,
                                 value, lab)
    select site_id, property_id, observed_on, top_cm, bottom_cm, aliquot_id, again.replicate, again.value, again.lab
    from bis.observation
    join (values (10, 3, 12, 'A'), (40, 2, 44, 'A'), (40, 3, 50, 'B'), (2, 2, 3, 'A'))
        as again (first_value, replicate, value, lab) on first_value in (observation.value, upper)"""


def test_bags_labs_and_layers_are_kept_apart(ws):
    (ws.folder / "bags.csv").write_text(BAGS)
    ws("load points bags.csv --survey s --aliquot sample --replicates")
    ws.rows("update bis.observation set lab = 'A'")
    ws.rows(ANALYSE_AGAIN)
    query = "select duplicates, lab, samples, results, censored, df, mean, sd, relative_sd from report.lab_error"
    assert ws.rows(query) == [
        approx(("same bag", "A", 2, 4, 1, 2, 26.5, 5**0.5, ((2 / 11**2 + 8 / 42**2) / 2) ** 0.5)),
        approx(("same bag, other lab", None, 1, 2, 0, 1, 45, 50**0.5, 50**0.5 / 45)),
        approx(("same layer", "A", 1, 2, 0, 1, 13, 18**0.5, 18**0.5 / 13)),
    ]


def test_equal_zero_and_censored_duplicates(ws):
    rows = ["a,200000,500000,0,<1", "a,200000,500000,0,<1"]
    (ws.folder / "twice.csv").write_text("\n".join(["id,x,y,clay (%),organic_carbon (g/kg)", *rows]))
    ws("load points twice.csv --survey s --replicates")
    assert ws.rows("select property, samples, censored, sd, relative_sd from report.lab_error") == [
        ("clay", 1, 0, 0, None),
        ("organic_carbon", 0, 2, None, None),
    ]


def test_the_chi_square_quantile_is_that_of_scipy(ws):
    for df in (1, 2, 7, 200, 201, 100_000):
        for probability in (0.025, 0.975):
            quantile = ws.value(f"select bis.chi_square_quantile({probability}, {df})")
            assert quantile == approx(chi2.ppf(probability, df), rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_bias_and_coverage(ws, case):
    with bis.connect(ws.url) as soil:
        for trial in trials_of(World(soil), case, 500):
            assert trial.repeats == 500 and abs(trial.bias) < 0.05 and 0.9 <= trial.coverage <= 0.99
