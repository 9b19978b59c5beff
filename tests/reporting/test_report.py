"""The report for a client, on a simulated farm."""

import re

import numpy as np
import pytest
from matplotlib.collections import PathCollection
from matplotlib.patches import PathPatch
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from support.farmland import CLAY, cores, fill_farm

from bis.reporting.pictures import picture_of
from bis.store.database import Database
from bis.store.products import product_versions

JOB = f'name = "clay"\ndepth = [0, 30]\nareas = "fields"\nabove = [26]\n{CLAY}'


@pytest.fixture
def mapped(ws):
    fill_farm(ws).run(JOB)
    return ws


@pytest.mark.exhaustive
def test_it_opens_with_the_answer_and_prints_on_a4(mapped, visit):
    mapped("report clay r.html")
    user = visit((mapped.folder / "r.html").as_uri(), "phone")
    user.look("report", commands=True)
    answer, metrics = user.page.inner_text(".answer"), mapped.metrics("clay")
    for part in (
        "a map of clay for 20 ha around 52.4",
        "45 sites of the survey “farm”, sampled in 2024",
        f"At a depth of 0 to 30 cm, the mapped clay is {np.nanmean(mapped.cells('clay/mean')):.3g} % on average",
        f"off by {metrics['cv_map.mae']:.3g} percentage points",
        f"held it at {metrics['cv_map.coverage']:.0%}",
    ):
        assert part in answer
    sections = ["Further maps", "By area", "Predicted against observed", "Method", "Sources", "Lineage"]
    assert user.page.locator("h2").all_inner_texts() == sections
    east = mapped.table("clay/areas").set_index("id").loc["east"]
    row = user.page.get_by_role("row").filter(has_text="east").text_content()
    assert f"{east['mean']:.3g} ({east.p05:.3g} to {east.p95:.3g})" in row

    pages = re.findall(rb"/MediaBox \[0 0 ([\d.]+) ([\d.]+)\]", user.page.pdf(prefer_css_page_size=True))
    assert 2 <= len(pages) <= 5
    assert np.allclose(np.array(pages, float) * 25.4 / 72, [210, 297], atol=0.5)


@pytest.mark.exhaustive
def test_the_mean_and_its_limits_share_one_sequential_scale(mapped):
    """The lower limit lies on both sides of zero, which would give it a diverging scale if it stood alone."""
    mapped("property add balance --unit t/ha")
    mapped.load(cores().query("top == 0").eval("balance = clay - 21").drop(columns="clay"), "--survey b")
    mapped.run(JOB.replace('"clay"', '"wide"', 1).replace("clay", "balance"))
    assert np.nanmin(mapped.cells("wide/p05")) < -2 and np.nanmax(mapped.cells("wide/p05")) > 2
    with Database(mapped.url) as database:
        drawn = [
            picture_of(database, product_versions.find(database, f"wide/{name}"), in_a_report=True).axes[0]
            for name in ("mean", "p05", "p95")
        ]
    bars = [axes.child_axes[0]._colorbar for axes in drawn]
    assert {bar.cmap.name for bar in bars} == {"viridis"}
    assert len({(bar.vmin, bar.vmax) for bar in bars}) == 1
    assert bars[0].vmin < np.nanmedian(mapped.cells("wide/p05")) < np.nanmedian(mapped.cells("wide/p95")) < bars[0].vmax


@pytest.mark.exhaustive
def test_a_map_has_its_sites_a_scale_bar_and_the_area_where_the_model_applies(ws):
    fill_farm(ws).load_raster("wider", np.ones((40, 150)))
    ws.run(JOB.replace('"height"', '"wider"'))
    with Database(ws.url) as database:
        axes = picture_of(database, product_versions.find(database, "clay/mean"), in_a_report=True).axes[0]
    shown = {type(artist): artist for artist in axes.get_children()}
    assert len(shown[PathCollection].get_offsets()) == 45
    assert shown[AnchoredSizeBar].txt_label.get_text() == "200 m"
    hatched = shown[PathPatch].get_path()
    assert hatched.contains_point((201_405, 499_805)) and not hatched.contains_point((200_255, 499_805))


@pytest.mark.exhaustive
def test_a_class_map_counts_what_was_predicted_for_each_class(ws, visit):
    ws("property add wetness --classes dry,wet,flooded")
    sites = cores().query("top == 0")
    ws.load(sites[["site", "x", "y"]].assign(wetness=np.where(sites.clay > 25, "wet", "dry")), "--survey s")
    ws("map wetness")
    ws("report wetness r.html")
    user, checked = visit((ws.folder / "r.html").as_uri()), ws.table("wetness/cross_validation")
    counts = [str(((checked.observed == "wet") & (checked.predicted == name)).sum()) for name in ("dry", "wet")]
    assert user.page.get_by_role("row", name=re.compile("^wet ")).inner_text().split() == ["wet", *counts]
    assert "on the line" not in user.page.inner_text("main")
