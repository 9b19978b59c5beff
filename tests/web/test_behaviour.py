"""What the page promises on every screen, tried in Chromium. All the data is simulated."""

import re
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect
from support.farmland import CLAY, HEIGHT, cores, fill_farm
from support.served import serving
from support.visitors import TERMINAL

from bis.cli.main import cli
from bis.web.page_wording import PAGE

TOPSOIL = f'name = "clay"\ndepth = [0, 30]\n{CLAY}'
NOT_ON_THE_PAGE = {"--db", "--dry-run", "--mapping", "--save-mapping", "--purposive", "--percentile"}


@pytest.mark.exhaustive
def test_the_map_beside_it_can_be_switched_off(farm, opened):
    farm.run(TOPSOIL)
    user = opened()
    maps = user.page.locator(".map").filter(visible=True)
    user.sees("Beside it")
    expect(maps).to_have_count(1)
    user.choose("Beside it", "clay/p95@1")
    expect(maps).to_have_count(2)
    first, second = user.page.locator(".ends").all_inner_texts()
    assert first == second
    user.choose("Beside it", "Nothing")
    expect(maps).to_have_count(1)


@pytest.mark.exhaustive
def test_the_newest_map_opens_first_and_the_overview_shows_its_warning(farm, opened):
    farm.run(TOPSOIL)
    job = TOPSOIL.replace('"clay"', '"nightly"', 1).replace("\n", "\nhold_model = true\n", 1)
    farm.run(job)
    farm.load(cores()[:8].assign(clay=90), "--survey again --id site")
    farm("regenerate nightly")
    user = opened("phone")
    user.go("Map")
    user.sees("nightly, version 2")
    user.go("Jobs")
    user.sees("There are warnings for 1.")
    user.sees("only 0% of the new points")
    user.sees("press “Fit the model again” on the job's page")
    user.look("warned")


@pytest.mark.exhaustive
def test_no_unit_is_chosen_for_the_user_and_only_what_was_checked_is_stored(ws, opened):
    ws.write("s.csv", "id,x,y,bulk_density,clay\na,200100,499900,1.2,20\nb,200200,499800,1.4,30\n")
    user = opened()
    user.drop("s.csv")
    user.sees("does not say the unit of bulk_density, clay")
    expect(user.control("Unit of clay")).to_have_value("")
    expect(user.pressable("Load")).to_be_disabled()
    for title, unit in (("bulk_density", "g/cm3"), ("clay", "%")):
        user.choose(f"Unit of {title}", unit)
        user.settle()
    expect(user.pressable("Load")).to_be_enabled()

    held = []
    user.page.route("**/api/load?*", lambda route: held.append(route))
    user.choose("Unit of clay", "g/kg")
    while not held:
        user.page.wait_for_timeout(50)
    assert held[0].request.post_data_json["dry_run"]
    expect(user.pressable("Load")).to_be_disabled()
    held[0].continue_()
    user.page.unroute("**/api/load?*")
    user.press("Load")
    user.sees("Stored as revision 2")
    assert ws.rows("select value from report.observation where property = 'clay' order by 1") == [(2,), (3,)]


@pytest.mark.exhaustive
def test_labels_in_another_script_and_depths_by_name(ws, opened):
    rows = "a,200100,499900,Topsoil,20,торф,луг\na,200100,499900,Subsoil,30,торф,луг\n"
    ws.write("почвы.csv", "id,x,y,depth,clay (%),Почва,Угодье\n" + rows)
    user = opened()
    user.drop("почвы.csv")
    user.sees("in place of depths")
    for title in ("Почва", "Угодье"):
        user.choose(f"Meaning of {title}", "A label")
        user.settle()
    user.page.get_by_role("button", name="“Ranges of named depths”").first.click()
    user.fill("Ranges of named depths", "Topsoil=0-20; Subsoil=20-50")
    user.sees("Ready to load")
    user.press("Load")
    user.sees("Stored as revision 2")
    assert ws.rows("select survey, labels from report.site") == [("почвы", {"почва": "торф", "угодье": "луг"})]
    assert ws.rows("select bottom_cm, value from report.observation order by 1") == [(20, 20), (50, 30)]


@pytest.mark.exhaustive
def test_a_message_points_at_the_control(ws, opened):
    ws.write("s.csv", "id,x,y,date,clay (%)\na,200100,499900,03/04/2020,20\n")
    user = opened()
    user.drop("s.csv")
    user.press("“Order of dates”")
    expect(user.control("Order of dates")).to_be_focused()
    user.look("message")
    user.choose("Order of dates", "Day first")
    user.sees("Ready to load")


def test_every_option_of_a_load_has_a_control():
    kinds = cli.get_command(None, "load")
    commands = [kinds.get_command(None, kind) for kind in kinds.list_commands(None) if kind != "wosis"]
    names = {name for command in commands for parameter in command.params for name in parameter.opts}
    flags = {name for name in names if name.startswith("--")} - NOT_ON_THE_PAGE
    advice = [PAGE.add_option(flag.removeprefix("--").replace("-", "_"), None) for flag in sorted(flags)]
    assert list(filter(TERMINAL.search, advice)) == []


@pytest.mark.exhaustive
def test_a_stratum_of_one_site_is_told_by_the_pages_controls(ws, opened):
    sites = cores().query("top == 0").head(7).assign(stratum=["a"] * 6 + ["b"])
    ws.load(sites[["site", "x", "y", "stratum", "clay"]], "--survey s")
    ws.load("stratum,area_ha\na,15\nb,5\n", "--survey s", "strata")
    assert "--collapse" in ws.refusal("estimate s clay")
    ws.write("job.toml", 'name = "mean"\nmethod = "estimate"\nsurvey = "s"\nproperty = "clay"')
    ws("job add job.toml")
    ws.refusal("regenerate")
    user = opened()
    user.go("Jobs")
    user.sees("1 job: 1 failed")
    assert "=>" not in user.page.inner_text("body")
    user.look("failed-estimate")

    user.go("Estimates")
    user.choose("Property", "clay")
    user.press("Estimate")
    user.sees("“Strata with one site”")
    assert "collapse" not in user.page.inner_text("body") and "=>" not in user.page.inner_text("body")
    user.look("one-site")
    user.press("“Strata with one site”")
    user.choose("Strata with one site", "Merge with the next stratum")
    user.press("Estimate")
    user.sees("95% confidence interval")


@pytest.mark.exhaustive
def test_a_key_is_shown_only_with_the_choice_that_it_goes_with(ws, opened):
    user = opened()
    user.go("Make")
    user.press("Something else")
    user.choose("What to make", "An estimate that is kept current")
    expect(user.control("Levels")).to_be_attached()
    user.unfold("More options")
    expect(user.control("Levels")).to_be_hidden()
    user.choose("Statistic", "quantile")
    expect(user.control("Levels")).to_be_visible()
    assert "`" not in user.page.inner_text("form")


@pytest.mark.exhaustive
def test_a_link_to_what_is_gone_names_no_command(farm, opened):
    for clay in (21, 22):
        farm(f"set farm p7 --value clay={clay} --depth 0 30 --reason again")
        farm.run("keep = 1\n" + TOPSOIL)
    user = opened()
    for address, advice in (
        ("job?name=gone", "There is no job gone."),
        ("map?product=gone", "Load it first, as a raster or as a polygon map, on the page “Load”."),
        ("map?product=clay/mean@1", "were pruned. Use a later version."),
    ):
        user.page.goto(f"{user.page.url.partition('#')[0]}#{address}")
        user.sees(advice)
        assert not TERMINAL.search(user.page.inner_text("body"))


@pytest.mark.exhaustive
def test_rasters_that_are_dropped_together_are_one_revision(ws, opened):
    for name in "abcdef":
        ws.write_raster(f"{name}.tif", HEIGHT)
    for name in ("cover", "geology"):
        ws.write_raster(f"{name}.tif", (HEIGHT // 1 % 3).astype("uint8"))
    ws.write("cover.clr", "0 9 9 9 heath\n1 0 200 0 grass\n2 0 0 200 water\n")
    ws.write("about.txt", "Simulated.")
    user = opened()
    user.drop("cover.clr", "about.txt", *(file.name for file in sorted(ws.folder.glob("*.tif"))))
    user.sees("Ready to load: a (version 1)")
    user.sees("Passed over what is no GeoTIFF: about.txt")
    user.sees("cover.tif was read as classes, because of its style cover.clr")
    user.sees("If they are classes, set “Rasters of classes” to geology")
    user.page.get_by_label("Units of the rasters").fill("a=m")
    user.page.get_by_label("Rasters of classes").fill("geology")
    expect(user.page.get_by_text("If they are classes")).to_have_count(0)
    user.press("Load")
    user.sees("Stored as revision 2")
    assert ws.rows("select name from report.product where is_categorical order by 1") == [("cover",), ("geology",)]
    assert ws.rows("select count(*), max(unit) from report.product") == [(8, "m")]


@pytest.mark.exhaustive
def test_two_files_whose_names_are_in_another_script_do_not_replace_each_other(ws, opened):
    ws.write("точки.csv", "site,x,y\na,200100,499900\nb,200200,499800\n")
    ws.write("пробы.csv", "site,top,bottom,clay (%)\na,0,30,12\na,30,60,14\nb,0,30,21\n")
    user = opened()
    user.drop("точки.csv", "пробы.csv")
    user.fill("Survey", "field")
    user.sees("Ready to load")
    user.press("Load")
    user.sees("Stored as revision 2")
    stored = ws.rows("select site, ST_X(geom), value from report.observation order by value")
    assert stored == [("a", 200100, 12), ("a", 200100, 14), ("b", 200200, 21)]


@pytest.mark.exhaustive
def test_a_value_is_corrected_in_the_unit_that_is_shown_and_undone_once(ws, opened):
    ws.load("id,x,y,peat_thickness (cm)\na,200000,499000,15\n", "--survey s")
    assert "make sense in m" in ws.refusal("set s a --value peat_thickness=1.5 --reason slip")
    user = opened()
    user.go("Data")
    for revision, typed, stored in ((3, "1.5", 1.5), (4, "1.5 m", 150)):
        user.page.get_by_role("button", name="Correct").click()
        user.fill("Value (cm)", typed)
        user.fill("Reason", "Misread")
        user.press("Save")
        user.sees(f"Stored as revision {revision}")
        assert ws.value("select value from report.observation") == stored
    ws("undo 4")
    user.go("History")
    user.sees("Undone by 5")
    expect(user.pressable("Undo revision 4")).to_have_count(0)
    user.press("Undo revision 5")
    user.fill("Reason", "It was right")
    user.press("Undo")
    user.sees("Undone by 6")
    expect(user.page.get_by_text("Undone by 5")).to_have_count(0)


def test_a_phone_shows_the_whole_navigation(farm, opened):
    user = opened("phone")
    user.page.set_viewport_size({"width": 320, "height": 600})
    links = user.page.locator("header nav a")
    expect(links).to_have_text(["Load", "Data", "Samples", "Map", "Make", "Campaign", "Estimates", "Jobs"])
    for link in links.all():
        expect(link).to_be_in_viewport(ratio=1)


@pytest.mark.exhaustive
def test_a_reader_is_offered_only_what_works(logins, visit):
    analyst = fill_farm(logins["analyst"])
    analyst.run(TOPSOIL)
    analyst.run('name = "plan"\nmethod = "sample"\nalgorithm = "simple_random"\ncount = 5\narea = "fields"')
    analyst("set farm p7 --value clay=91 --depth 0 30 --reason 'A slip of the pen'")
    with serving(logins["owner"]) as address:
        user = visit(address)
        user.look("sign-in")
        user.sign_in(logins["reader"])
        expect(user.page.locator("header nav a")).to_have_text(
            ["Data", "Samples", "Map", "Campaign", "Estimates", "Jobs"]
        )
        writes = re.compile(r"^(Correct|Delete|Move|Label|Undo|Accept|Mend|Regenerate|Run|Schedule|Load|Remove|Change)")
        for page, text in {
            "map": "out of date",
            "data": "of 90 observations",
            "findings": "1 finding",
            "history": "A slip of the pen",
            "site?survey=farm&site=p7": "Site p7",
            "campaign?plan=plan": "5 still to visit",
            "estimates": "Estimates",
            "jobs": "2 jobs",
            "job?name=clay": "the map is off by",
            "load": "Your login may not use this page",
        }.items():
            user.page.goto(f"{address}#{page}")
            expect(user.page.locator("main")).to_contain_text(text)
            user.look(f"reader-{page.partition('?')[0]}", commands=page.startswith("job?"))
            offered = user.page.locator("main button, main a").all_inner_texts()
            assert list(filter(writes.match, offered)) == [], page
        assert "At a depth" in (user.page.goto(f"{address}#map"), user.saves("Report"))[1].read_text()


@pytest.mark.exhaustive
def test_the_address_follows_the_choices_and_back_undoes_them(farm, opened):
    farm.run(TOPSOIL)
    user = opened()
    user.choose("Layer", "Lower limit")
    user.sees("Clay, 0–30 cm, lower limit")
    user.choose("Outlines", "fields")
    user.settle()
    assert urlsplit(user.page.url).fragment == "map?product=clay%2Fp05&polygons=fields"
    user.page.reload()
    expect(user.control("Outlines")).to_have_value("fields")
    user.page.go_back()
    expect(user.control("Outlines")).to_have_value("")
    user.page.go_back()
    expect(user.control("Layer")).to_have_value("clay/mean")

    user.go("Data")
    user.fill("Site id contains", "p7")
    user.sees("1 to 2 of 2")
    user.page.reload()
    user.sees("1 to 2 of 2")
    user.page.go_back()
    user.sees("1 to 50 of 90")


@pytest.mark.exhaustive
def test_a_map_says_its_depth_and_whether_it_is_stale(farm, opened):
    farm.run(TOPSOIL)
    user = opened()
    user.sees("Clay, 0–30 cm, mean")
    expect(user.page.locator(".state")).to_have_text("current")
    farm("set farm p7 --value clay=30 --depth 0 30 --reason 'Measured again'")
    user.page.reload()
    user.sees("This map is out of date")
    expect(user.page.locator(".state")).to_have_text("stale")
    user.press("Regenerate")
    user.sees("version 2")
    expect(user.page.locator(".state")).to_have_text("current")
    user.choose("Version", "1")
    expect(user.page.locator(".state")).not_to_have_text("current")


@pytest.mark.exhaustive
def test_it_works_from_the_keyboard_alone(farm, opened):
    farm.run(TOPSOIL)
    user = opened()
    keys = user.page.keyboard

    def reach(control, *pressed):
        expect(control).to_be_visible()
        user.settle()
        for _ in range(200):
            if control.evaluate("(node) => node === document.activeElement"):
                return [keys.press(key) for key in pressed]
            keys.press("Tab")
        pytest.fail(f"Tab does not reach {control}.")

    reach(user.pressable("Draw an area"), "Enter")
    for arrow in ("ArrowRight", "ArrowDown", "ArrowLeft"):
        keys.press("Enter")
        keys.press(arrow)
        user.page.wait_for_timeout(500)  # the map glides
    reach(user.pressable("Finish the area"), "Enter")
    user.sees("The drawn area")
    reach(user.page.get_by_role("link", name="Data", exact=True), "Enter")
    reach(user.pressable("Correct clay of p0 0–30 cm"), "Enter")
    reach(user.control("Value (%)"), "Control+a", "3", "1")
    reach(user.control("Reason"), "O", "K", "Enter")
    user.sees("Stored as revision 5")
    assert farm.value("select value from report.observation where site = 'p0' and top_cm = 0") == 31


@pytest.mark.exhaustive
def test_a_users_text_stays_text(ws, opened):
    name = '<img src=x onerror="alert(1)">&#'
    ws.load(cores().head(1).assign(site=name, note=name), "--survey s --label note=note", "profiles")
    user = opened()
    user.go("Data")
    user.press(name)
    user.press("Open the site")
    user.sees(f"Site {name}")
    user.look("text")
    assert user.page.locator("main img[src=x]").count() == 0


@pytest.mark.exhaustive
def test_a_base_map_is_the_one_other_host(logins, visit):
    """`visit` fails every other test that asks another host for anything."""
    fill_farm(logins["analyst"])
    with serving(logins["owner"], "--base-map http://127.0.0.1:1/wms roads") as address:
        user, asked = visit(address), []
        user.page.route("http://127.0.0.1:1/**", lambda route: (asked.append(route.request.url), route.fulfill()))
        user.sign_in(logins["reader"])
        while not asked:
            user.page.wait_for_timeout(50)
        assert "layers=roads" in asked[0] and "EPSG%3A28992" in asked[0]


@pytest.mark.exhaustive
def test_a_lab_sheet_with_a_row_for_each_analyte(ws, opened):
    results = (("Lutum", "12,5"), ("Zn", "<5"), ("Weird", "3"))
    rows = "".join(f"a{n};{200_000 + n};499000;{name};{value}\n" for n in (1, 2) for name, value in results)
    ws.write("lab.csv", f"site;x;y;parameter;result\n{rows}")
    user = opened()
    user.drop("lab.csv")
    for control, option in {"Unit of Lutum": "%", "Meaning of Weird": "Not loaded", "Meaning of Zn": "new"}.items():
        user.choose(control, option)
        user.settle()
    user.fill("Name of the property", "zinc")
    user.fill("Unit in which it is stored", "mg/kg")
    user.press("Add the property")
    user.sees("does not say the unit of Zn")
    user.choose("Unit of Zn", "g/kg")
    user.press("Load")
    user.sees("Stored as revision")
    stored = ws.rows("select property, value, upper from report.observation where site = 'a1' order by 1")
    assert stored == [("clay", 12.5, None), ("zinc", None, 5000)]


@pytest.mark.exhaustive
def test_questions_on_a_sheet_are_answered_with_controls(ws, opened):
    rows = "".join(
        f"{plot},{part},52.1{plot},5.3{number},2018-05-0{plot},2019-01-07,{top},{top + 30},1{number}\n"
        for number, (plot, part) in enumerate([(1, "a"), (1, "b"), (2, "a"), (2, "b")])
        for top in (0, 30)
    )
    ws.write("plots.csv", f"Plot,Subplot,Lat_Site,Long_Site,Fecha,entry_date,alku,loppu,Clay (%)\n{rows}")
    user = opened()
    user.drop("plots.csv")
    user.sees("Ready to load")
    user.look("questions")
    user.page.get_by_label("Which is the date of sampling?").select_option(label="'entry_date'")
    user.settle()
    user.page.get_by_label("name no datum").select_option(label="ETRS89")
    user.settle()
    expect(user.control("CRS of the positions")).to_have_value("EPSG:4258")
    user.press("Load")
    user.sees("Stored as revision")
    stored = ws.rows("select site, observed_on::text, bottom_cm from report.observation order by 1, 3 limit 2")
    assert stored == [("1_a", "2019-01-07", 30), ("1_a", "2019-01-07", 60)]


@pytest.mark.exhaustive
def test_two_files_are_loaded_together_and_mended_in_either(ws, opened):
    ws.write("sites.csv", "id,x,y\na,200100,499900\nb,200200,1\n")
    ws.write("horizons.csv", "id,top,bottom,clay (%)\na,0,30,20\nb,0,30,200\n")
    user = opened()
    user.drop("horizons.csv", "sites.csv")
    expect(user.control("Survey")).to_have_value("")
    user.fill("Survey", "pits")
    user.fill("Row 3, y", 499_800)
    user.settle()
    user.fill("Row 3, clay (%)", 21)
    user.press("Load")
    user.sees("Stored as revision 2")
    assert ws.rows("select ST_Y(geom), value from report.observation where site = 'b'") == [(499_800, 21)]


@pytest.mark.exhaustive
def test_the_other_forms(farm, opened):
    farm("set farm p7 --value clay=91 --depth 0 30 --reason 'As measured'")
    user = opened()

    def confirm(verb, said):
        user.fill("Reason", "Checked")
        user.press(verb)
        user.sees(said)

    user.go("Data")
    user.go("Findings")
    user.press("Accept the finding at p7")
    confirm("Accept", "Nothing is suspect")
    user.page.goto(user.page.url.replace("findings", "data"))
    user.control("Only the rows in this view").check()
    user.page.get_by_role("button", name="Zoom in").click()
    expect(user.page.locator("h2[aria-live]")).not_to_contain_text("of 90")
    user.page.goto(user.page.url.partition("#")[0] + "#site?survey=farm&site=p7")
    user.press("Label")
    user.fill("Name of the label", "crop")
    user.fill("Text", "maize")
    confirm("Save", "maize")
    user.press("Delete clay 0–30 cm")
    confirm("Delete", "Stored as revision 8")
    assert farm.rows("select top_cm from report.observation where site = 'p7'") == [(30,)]

    user.go("Make")
    user.look("make")
    user.fill("Top (cm)", 30)
    user.press("Make the map")
    user.sees("Fill in both")
    user.fill("Bottom (cm)", 60)
    user.choose("Land to map", "fields")
    user.press("Make the map")
    user.sees("At a depth of 30 to 60 cm")
    assert farm.value("select definition->'grid'->>'within' from report.job") == "fields"


@pytest.mark.exhaustive
def test_every_page_opens_before_there_is_any_map(ws, opened):
    user = opened()
    for state in ("empty", "sites"):
        for title in ("Data", "Samples", "Map", "Make", "Campaign", "Estimates", "Jobs", "Load"):
            user.go(title)
            user.look(f"{state}-{title.lower()}")
        ws.load("id,x,y,clay\na,200000,499000,12\n", f"--survey {state}")


@pytest.mark.exhaustive
def test_a_row_is_corrected_and_deleted_alone_though_others_lie_within_its_depths(ws, opened):
    for depths, clay in (("0,10", 11), ("0,30", 12), (",", 13)):
        ws.load(f"id,x,y,top,bottom,clay\na,200000,499000,{depths},{clay}\n", "--survey s")
    stored = "select value from report.observation order by value"
    user = opened()
    user.go("Data")
    user.press("a")
    user.press("Open the site")
    user.press("Correct clay")
    user.fill("Value (%)", 14)
    user.fill("Reason", "Misread")
    user.press("Save")
    user.sees("Stored as revision 5")
    assert ws.rows(stored) == [(11,), (12,), (14,)]
    for revision, row, left in ((6, "clay", [(11,), (12,)]), (7, "clay 0–30 cm", [(11,)])):
        user.press(f"Delete {row}")
        user.fill("Reason", "Spilled")
        user.press("Delete")
        user.sees(f"Stored as revision {revision}")
        assert ws.rows(stored) == left


@pytest.mark.exhaustive
def test_visits_are_joined_beside_their_findings(ws, opened):
    field = "id,x,y,date,top,bottom,clay (%)\na,200100,499900,2014-03-02,0,30,12\nb,200200,499900,2024-03-02,0,30,14\n"
    ws.load(field, "--survey s")
    ws.load("id,date,top,bottom,ph_water\na,2024-04-20,0,30,6.1\nb,2024-04-20,0,30,6.4\n", "--survey s")
    user = opened()
    user.go("Data")
    user.go("Findings")
    user.press("Join all in s")
    user.fill("Reason", "The lab's date")
    user.press("Join")
    user.sees("tick “Also after more than half a year”")
    user.look("joined")
    user.press("Join the visits of a")
    user.control("Also after more than half a year").check()
    user.fill("Reason", "A stored sample")
    user.press("Join")
    user.sees("Nothing is suspect")
    assert ws.value("select count(distinct (site, observed_on)) from report.observation") == 2
