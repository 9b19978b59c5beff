"""The manual's tasks, done on the page alone, with the files as their makers published them."""

import re

import pandas as pd
import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.exhaustive
A_LONG_JOB_MS = 300_000


def stored(user):
    user.press("Load")
    user.sees("Stored as revision")


def finished(user):
    expect(user.pressable("Download the report")).to_be_visible(timeout=A_LONG_JOB_MS)


@pytest.mark.parametrize("screen", ["desktop", "phone"])
def test_a_farm_from_its_cores_to_a_map_a_stock_and_a_change(workspace, opened, data, screen):
    ws, folder = workspace(26911), data / "cookfarm"
    user = opened(screen, ws)
    user.drop(folder / "dem.tif", folder / "twi.tif")
    stored(user)
    user.drop(folder / "boundary.gpkg")
    stored(user)
    user.drop(folder / "cores.csv")
    user.means({"ID2": "Site id", "TocConc": "organic carbon", "BulkDensity": "bulk density", "pH": "pH in water"})
    for title, unit in (("TocConc", "%"), ("TNConc", "%"), ("BulkDensity", "g/cm3")):
        user.choose(f"Unit of {title}", unit)
        user.settle()
    user.look("cook-load")
    user.control("Skip faulty rows").check()
    user.settle()
    stored(user)
    user.press("See the data")
    user.choose("Property", "pH in water")
    user.sees("of 4,093 observations")
    user.press("3")
    user.sees("Open the site")
    user.look("cook-data")
    assert not re.search(r"Ph water|ph_water", user.page.inner_text("main"))

    user.go("Make")
    user.choose("Property", "organic carbon")
    user.sees("from 1998, 2008, 2015")
    user.fill("Top (cm)", 0)
    user.fill("Bottom (cm)", 30)
    user.choose("Land to map", "boundary")
    user.unfold("More options")
    user.fill("Year", 2016)
    user.press("Make the map")
    user.sees("None is from 2016")
    user.fill("Year", 2015)
    user.press("Make the map")
    finished(user)
    user.look("cook-job")
    user.press("Open the map")
    user.sees("Organic carbon, 0–30 cm, mean")
    user.press("Draw an area")
    user.click_map((0.4, 0.4), (0.6, 0.45), (0.5, 0.6))
    expect(user.pressable("Finish the area")).to_be_in_viewport()
    user.press("Finish the area")
    user.sees("The drawn area")
    user.look("cook-map")
    user.choose("Beside it", "Lower limit")
    user.sees("Organic carbon, 0–30 cm, lower limit")
    user.look("cook-beside")

    for goal, verb in (("A carbon stock", "Map the stock"), ("A change", "Map the change")):
        user.go("Make")
        user.press(goal)
        expect(user.pressable(verb)).to_be_visible()
        if goal == "A change":
            user.choose("Property", "organic carbon")
            expect(user.control("To the year")).to_have_value("2015")
            user.fill("Top (cm)", 0)
            user.fill("Bottom (cm)", 10)
        user.choose("Land to map", "boundary")
        user.fill("Cell size (m)", 20)
        user.look(f"cook-make-{verb.split()[-1]}")
        user.press(verb)
        finished(user)
        user.press("Open the change" if goal == "A change" else "Open the map")
        expect(user.control("Layer")).to_be_visible()
        user.look(f"cook-{verb.split()[-1]}")
    expect(user.page.get_by_role("heading", name="change, mean")).to_be_visible()


@pytest.mark.parametrize("screen", ["desktop", "phone"])
def test_a_soil_map_with_its_legend_and_a_map_from_it(ws, opened, data, screen):
    folder = data / "dutch-soil-map"
    user = opened(screen)
    user.drop(folder / "bro_soilmap.gpkg", folder / "SoilProfiles.csv", folder / "SoilHorizons.csv")
    user.fill("Name", "soils")
    user.means({"maparea_id": "Id of the polygon"})
    user.choose("Table of the components", "Its layer soilarea_soilunit")
    user.means({"soilunit_code": "Soil code of the component", "soilunit_sequencenumber": "Rank of the component"})
    user.choose("Table of the legend", "SoilProfiles.csv")
    user.means({"soilunit": "Soil code of the legend", "normalsoilprofile_id": "Id of the typical profile"})
    user.choose("Table of the layers", "SoilHorizons.csv")
    user.means({"ztop": "Top depth", "zbottom": "Bottom depth", "organicmattercontent": "organic matter"})
    user.choose("Unit of organicmattercontent", "%")
    user.unfold("More options")
    user.choose("Unit of the depths", "m")
    user.look("legend-load")
    stored(user)
    assert ws.value("select count(distinct profile) from report.typical_value") == 368

    user.press("Make a map from its legend")
    user.fill("Top (cm)", 0)
    user.fill("Bottom (cm)", 30)
    user.look("legend-make")
    user.press("Run")
    finished(user)
    user.press("Open the map")
    user.sees("Organic matter, 0–30 cm, mean")
    user.look("legend-map")


@pytest.mark.parametrize("screen", ["desktop", "phone"])
def test_the_registrys_files_a_track_and_spectra(ws, workspace, opened, data, screen):
    user = opened(screen)
    user.drop(*sorted((data / "bro").glob("*.xml")))
    user.fill("Survey", "registry")
    user.sees("Ready to load")
    user.look("registry")
    stored(user)
    assert ws.rows("select count(*), count(distinct site) from report.horizon") == [(15, 3)]

    user.drop(data / "nirsoil/nirsoil.csv")
    user.means({"Ciso": "organic carbon", "CEC": "Not loaded", "Nt": "Not loaded"})
    user.choose("Unit of Ciso", "%")
    user.choose("What was measured", "absorbance")
    user.settle()
    user.press("Check")
    user.look("spectra")
    stored(user)
    assert ws.rows("select kind from report.product") == [("spectra",)]
    user.press("Predict from spectra")
    user.look("spectra-make")

    coast = workspace(31370)
    user = opened(screen, coast)
    user.drop(data / "middelkerke/track.csv")
    expect(user.control("Load it as")).to_have_value("track")
    expect(user.control("Meaning of x")).to_have_value("role:x")
    user.look("track")
    stored(user)
    assert coast.rows("select kind from report.product") == [("track",)]
    user.press("See it on the map")
    user.look("track-map")


@pytest.mark.parametrize("screen", ["desktop", "phone"])
def test_a_correction_sample_numbers_and_a_campaign_on_a_farm(workspace, opened, data, screen):
    """Each planned point gets the topsoil of the nearest real core."""
    ws = workspace(26911)
    cores = pd.read_csv(data / "cookfarm/cores.csv").query("Year == 2015 and TopDepth == 0").dropna(subset="TocConc")
    columns = "--id ID2 --x x --y y --date Year --top TopDepth --bottom BottomDepth --value organic_carbon=TocConc:%"
    ws.load(cores, f"--survey cores {columns}", "profiles")
    ws("load map data/cookfarm/boundary.gpkg --name boundary")
    user = opened(screen, ws)
    user.open("site?survey=cores&site=3")
    user.page.get_by_role("button", name="Correct organic carbon").click()
    user.fill("Value (g/kg)", 18)
    user.fill("Reason", "Measured again")
    user.press("Save")
    user.sees("Stored as revision 4")
    user.look("cook-site")
    for place in ("findings", "history"):
        user.open(place)
        expect(user.page).to_have_title(f"{place.capitalize()} · bis")
        user.look(f"cook-{place}")

    user.go("Samples")
    user.press("Assign numbers")
    user.here.get_by_role("textbox").first.fill("C15-")
    user.here.locator("button.primary").click()
    ws.until("select count(*) = %s from report.aliquot", [len(cores)])
    expect(user.page.locator("dialog")).to_have_count(0)
    user.look("cook-samples")

    user.go("Campaign")
    user.press("Draw a sample")
    user.choose("Design", "simple random")
    user.choose("Area", "boundary")
    user.fill("Number of points", 12)
    user.press("Draw the sample")
    user.press("Open the campaign")
    points = ws.table("plan/points").query("not is_spare")
    nearest = [((cores.x - x) ** 2 + (cores.y - y) ** 2).idxmin() for x, y in zip(points.x, points.y, strict=True)]
    carbon = cores.TocConc[nearest].to_numpy()
    ws.write("walked.csv", pd.DataFrame({"site": points.site, "top": 0, "bottom": 10, "organic_carbon (%)": carbon}))
    user.press("Load results")
    user.sees("Load the results of plan")
    user.drop("walked.csv")
    stored(user)
    user.press("Back to the campaign")
    user.sees("No point is missing")
    expect(user.page.locator('td[data-title="Estimate"]')).to_have_text(f"{10 * carbon.mean():.4g}")
    user.look("cook-campaign")
    user.go("Jobs")
    user.look("cook-jobs")
