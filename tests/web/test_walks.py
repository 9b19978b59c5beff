"""A surveyor's week on the page, from start to end, at a desktop's width and a phone's. All the data is simulated."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
from conftest import Workspace
from playwright.sync_api import expect
from support.farmland import CLAY, FIELDS, HEIGHT, cores
from support.served import serving
from support.visitors import SCREENS

pytestmark = [pytest.mark.exhaustive, pytest.mark.parametrize("screen", SCREENS)]


@pytest.fixture
def served_privately(private):
    """The link of `bis serve` in a project's folder, where it also starts the worker."""
    with serving(Workspace(private.folder, None)) as link:
        yield link


def test_from_a_sheet_to_a_map(private, served_privately, visit, screen):
    rows = cores().query("top == 0")
    sheet = rows.assign(use="<b>grass</b>", glomalin=(rows.clay / 8).round(2), clay=rows.clay.astype(object))
    sheet.loc[2, "clay"] = "05-Oct"
    titles = {"site": "Plot ID", "x": "Oost", "y": "Noord", "use": "Land use", "glomalin": "Glomalin"}
    sheet.rename(columns=titles | {"clay": "Clay (%)"}).to_excel("spring.xlsx", index=False)
    private.write_raster("height.tif", HEIGHT)
    private.write_map("fields.gpkg", FIELDS, field=["west", "east"])
    user = visit(served_privately, screen)
    user.sees("before anything is stored")
    user.look("load-empty")

    user.drop("height.tif")
    user.sees("a raster of 50 by 40 cells")
    user.fill("Unit of the cells", "m")
    user.look("load-raster")
    user.press("Load")
    user.sees("Stored as revision 2")
    user.drop("fields.gpkg")
    user.choose("Meaning of field", "Id of the polygon")
    user.look("load-polygons")
    user.press("Load")
    user.sees("Stored as revision 3")
    assert list(private.table("fields").id) == ["west", "east"]

    user.drop("spring.xlsx")
    user.sees("45 rows of 9 columns")
    for title, meaning in (("Oost", "x or longitude"), ("Noord", "y or latitude"), ("Plot ID", "Site id")):
        user.choose(f"Meaning of {title}", meaning)
        user.settle()
    user.choose("Meaning of Land use", "A label")
    user.settle()
    user.choose("Meaning of Glomalin", "New property…")
    user.fill("Unit in which it is stored", "g/kg")
    user.look("new-property")
    user.press("Add the property")
    user.sees("does not say the unit of Glomalin")
    user.choose("Unit of Glomalin", "%")
    user.sees("turned into a date")
    user.look("load-faults")
    user.fill("Row 4, Clay (%)", "25.1")
    user.sees("Ready to load")
    expect(user.page.get_by_role("row").filter(has_text="glomalin").last).to_contain_text("g/kg")
    user.look("load")
    user.press("Load")
    user.sees("Stored as revision 5")
    stored = private.sql("select property, value from report.observation where site = 'p2' order by 1")
    assert stored.value.tolist() == pytest.approx([25.1, 10 * sheet.glomalin[2]])
    assert private.value("select labels from report.site limit 1") == {"land_use": "<b>grass</b>"}
    user.look("loaded")

    user.press("Map this")
    expect(user.page.get_by_role("progressbar", name="Progress")).to_be_visible()
    user.sees("the map is off by")
    user.sees(f"off by {private.metrics('clay')['cv_map.mae']:.3g}")
    user.look("job")
    with rasterio.open(user.saves("Download the GeoTIFF")) as file:
        assert np.allclose(file.read(1, masked=True).filled(np.nan), private.cells("clay/mean"), equal_nan=True)
    assert "At a depth of 0 to 30 cm" in user.saves("Download the report").read_text()


def test_find_and_mend(farm, opened, screen):
    farm("set farm p7 --value clay=91 --depth 0 30 --reason 'A slip of the pen'")
    farm.run(f'name = "clay"\ndepth = [0, 30]\n{CLAY}')
    first = farm.cells("clay/mean")
    user = opened(screen)
    user.go("Data")
    user.sees("1 to 50 of 90 observations")
    user.press("Next")
    user.sees("51 to 90 of 90")
    user.unfold("More filters")
    user.fill("Depth to (cm)", 30)
    user.sees("1 to 45 of 45")
    user.press("Value")
    user.settle()
    user.press("Value")
    expect(user.page.locator("tbody tr").first).to_contain_text("91 %")
    assert len(pd.read_csv(user.saves("CSV"))) == 45
    user.press("p7")
    expect(user.page.get_by_role("img", name="The profile")).to_contain_text("91")
    user.look("data")

    user.go("Findings")
    user.sees("1 finding")
    user.look("findings")
    user.press("Mend p7")
    user.press("Correct clay 0–30 cm")
    user.fill("Value (%)", "19")
    user.fill("Reason", "The digits were swapped")
    user.look("correct")
    user.press("Save")
    user.sees("the observations of clay changed")
    assert farm.value("select reason from report.revision order by revision desc") == "The digits were swapped"
    history = user.page.get_by_role("row").filter(has_text="The digits were swapped").first
    expect(history).to_contain_text("91 % → 19 %")
    user.look("site")

    before = farm.rows("select ST_X(geom), ST_Y(geom) from report.site where site = 'p7'")[0]
    user.page.locator(".pin").drag_to(user.page.locator(".map"), target_position={"x": 200, "y": 100})
    user.fill("Reason", "The GPS had no fix")
    moved = [float(user.control(name).input_value()) for name in "xy"]
    user.press("Save")
    user.sees("Stored as revision 7")
    assert farm.rows("select ST_X(geom), ST_Y(geom) from report.site where site = 'p7'")[0] == pytest.approx(moved)
    assert moved[1] > before[1] + 20

    user.press("Regenerate")
    user.press("Compare with the old version")
    user.sees(f"{np.abs(farm.cells('clay/mean') - first).max():.4g} at most")
    user.look("compare")

    user.go("Data")
    user.go("History")
    user.press("Undo revision 7")
    user.fill("Reason", "It did have a fix")
    user.press("Undo")
    user.sees("Undid revision 7")
    assert farm.rows("select ST_X(geom), ST_Y(geom) from report.site where site = 'p7'")[0] == before
    user.look("history")


def test_a_campaign(farm, opened, screen):
    user = opened(screen)
    user.go("Campaign")
    user.press("Draw a sample")
    user.fill("Name", "autumn")
    user.choose("Design", "simple random")
    user.fill("Number of points", 12)
    user.click_map((0.3, 0.3), (0.7, 0.3), (0.7, 0.7), (0.3, 0.7))
    user.look("draw")
    user.press("Draw the sample")
    user.press("Open the campaign")
    user.sees("12 still to visit")
    assert user.saves("GPX").read_text().count("<wpt") == 15
    user.control("bulk density").check()
    book = openpyxl.load_workbook(path := user.saves("Field sheet"))
    column = {cell.value: cell.column for cell in book["data"][1]}
    values = [1.1 + 0.05 * n for n in range(9)]
    for row, value in enumerate([*values, None], start=2):
        entries = {"outcome": "sampled", "top_cm": 0, "bottom_cm": 30, "bulk_density (g/cm3)": value}
        for title, entry in (entries if value else {"outcome": "refused"}).items():
            book["data"].cell(row, column[title], entry)
    book.save(path)

    user.press("Load results")
    user.sees("Load the results of autumn (version 1)")
    user.drop(path)
    user.sees("Ready to load")
    user.look("load-results")
    user.press("Load")
    user.press("Back to the campaign")
    user.sees("3 points missing")  # two that were planned, and the spare for the refusal
    user.sees("3 planned points have not been visited")
    expect(user.page.locator('td[data-title="Estimate"]')).to_have_text(f"{np.mean(values):.4g}")
    user.look("campaign")
    user.press("More estimates")
    expect(user.page.get_by_role("img", name="The distribution")).to_be_visible()
    user.look("estimates")


def test_a_question(farm, opened, screen):
    farm.load(cores(2010, 2).assign(clay=lambda rows: rows.clay + 5), "--survey old", "profiles")
    keys = f'depths = [[0, 30], [30, 60]]\nabove = [26]\nareas = "fields"\n{CLAY}'
    farm.run(f'name = "earlier"\nyears = [2010, 2010]\n{keys}')
    farm.run(f'name = "clay"\nyears = [2024, 2024]\n{keys}')
    farm("set farm p7 --value clay=45 --depth 30 60 --reason 'Measured again'")
    farm("regenerate")

    def is_answered_as_by(table):
        row = farm.table(table).set_index("id").loc["east"]
        expect(user.page.locator(".figures")).to_contain_text(f"{row['mean']:.3g}{row.p05:.3g} to {row.p95:.3g}")
        expect(user.page.locator(".figures")).to_contain_text(re.compile(rf"Above 26 % \(ha\){row.above_26_ha:.3g}"))
        expect(user.page.locator(".figures")).not_to_contain_text("Total")  # clay is a content

    user = opened(screen)
    user.sees("Clay, 0–30 cm, mean")
    user.choose("Outlines", "fields")
    user.settle()
    user.fill("Threshold", 26)
    user.click_map((0.65, 0.5))
    is_answered_as_by("clay/areas_0_30")
    user.look("question")
    user.choose("Depth", "30 to 60 cm")
    is_answered_as_by("clay/areas_30_60")
    user.choose("Version", "1")
    is_answered_as_by("clay/areas_30_60@1")
    user.choose("Years", "2010")
    is_answered_as_by("earlier/areas_30_60")

    user.press("Draw an area")
    user.click_map((0.35, 0.35), (0.6, 0.4), (0.5, 0.65))
    user.press("Finish the area")
    user.sees("The drawn area")
    answer = user.page.inner_text(".figures")
    user.page.reload()
    expect(user.page.locator(".figures")).to_have_text(answer, use_inner_text=True)
    user.look("drawn")
    report = user.saves("Report").read_text()
    assert "The drawn area" in report and re.search(r"\d+\.\d", answer)[0] in report
    user.page.go_back()
    is_answered_as_by("earlier/areas_30_60")

    user.click_map((0.65, 0.5))
    expect(user.page.locator(".card", has_text="The profile there")).to_contain_text(
        re.compile(r"90% limits0–30 cm[\d.]+ to [\d.]+30–60 cm")
    )
    user.fill("Top (cm)", 0)
    user.fill("Bottom (cm)", 60)
    user.sees("at 0 to 60 cm")
    both = [farm.table(f"earlier/areas_{layer}").set_index("id").loc["east", "mean"] for layer in ("0_30", "30_60")]
    expect(user.page.locator(".figures")).to_contain_text(f"{sum(both) / 2:.3g}")
    user.look("profile")
    user.press("Map this range")
    farm.until("select exists (select from report.product where name = 'earlier_0_60/mean' and bottom_cm = 60)")


def test_overnight(farm, opened, screen):
    farm.run(f'name = "topsoil"\ndepth = [0, 30]\n{CLAY}')
    farm.run(f'name = "subsoil"\ndepth = [30, 60]\n{CLAY}')
    farm("set farm p7 --value clay=30 --depth 0 30 --reason 'Measured again'")
    farm.write("deep.toml", f'name = "deep"\ndepth = [100, 200]\n{CLAY}')
    farm("job add deep.toml")
    farm.attempt("regenerate deep")
    user = opened(screen)
    user.go("Jobs")
    user.sees("3 jobs: 1 failed")
    user.sees(farm.value("select error from report.run where job = 'deep'")[1:40])
    user.sees("he observations of clay changed")
    user.press("Schedule topsoil")
    user.choose("When", "Every Monday")
    user.fill("At", "02:30")
    user.look("schedule")
    user.press("Save")
    user.sees("Every Monday at 02:30")
    assert farm.value("select schedule from report.job where name = 'topsoil'") == "30 2 * * 1"
    user.look("jobs")
    user.press("Run topsoil")
    user.sees("Made version 2")
    user.press("deep")
    user.sees("The last run failed")
    user.look("failed")
    user.press("Mend the job")
    user.fill("Top (cm)", 20)
    user.fill("Bottom (cm)", 40)
    user.look("keys")
    user.press("Run")
    user.sees("At a depth of 20 to 40 cm")
    assert farm.value("select definition->'variogram'->'range' from report.job where name = 'deep'") == 100
    user.press("Remove the job")
    user.press("Remove")
    user.sees("2 jobs")
    user.press("topsoil")
    expect(user.page.get_by_role("img", name="Lineage")).to_contain_text("height.tif")
