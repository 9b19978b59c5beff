"""WoSIS and the Dutch registry's analyses. The WoSIS tables are made up, in the layout of its snapshots."""

import re
import shutil

import pytest

RESULTS = "select site, property, top_cm, value, lab_method from report.observation order by 1, 2, 3, 4"
BY, NC = "Attribution 4.0 International (CC BY 4.0), see its deed", "CC BY-NC 3.0"
OF_2023 = {
    "profiles": [
        "profile_id|profile_code|dataset_code|site_id|positional_uncertainty|country_name|longitude|latitude|"
        "wrb_reference_soil_group|wrb_publication_year|fao_major_group",
        "1|NL1|WD-A|1|Circa 100 m|Netherlands|5.1|52.1|Podzols|2006|Podzols",
        "2|NL2|EU-B|2|1 km - 10 km|Netherlands|5.2|52.2|Greyzems||",
        "3|BE1|EU-B|3|Circa 100 m|Belgium|4.5|51.1|||",
        "4|NZ1|WD-A|4|Circa 100 m|New Zealand|-174.9|-52.1|||",
    ],
    "layers": [
        "profile_id|layer_id|layer_name|upper_depth|lower_depth|organic_surface|dataset_id|licence",
        f"1|10|O|0|4|t|WD-A|{BY}",
        f"1|11|A|4|30|f|WD-A|{BY}",
        f"2|20||0|20|f|EU-B|{NC}",
        f"4|40||0|20|f|WD-A|{BY}",
    ],
    "orgc": [
        "profile_id|layer_id|layer_name|upper_depth|lower_depth|value|method_options|value_avg|date|licence",
        f'1|10|O|0|4|{{400}}|"{{""detection = titrimetric, reaction = wet""}}"|400|1986-10-6|{BY}',
        f'1|11|A|4|30|{{14,16}}|"{{""detection = sensoric""}}"|15|1986-10-6|{BY}',
        f"2|20||0|20|{{21}}||21|1990-??-??|{NC}",
    ],
    "elco25": [
        "profile_id|layer_id|layer_name|upper_depth|lower_depth|value|method_options|value_avg|date|licence",
        f"1|11|A|4|30|{{0.3}}||0.3|????-??-??|{BY}",
    ],
    "newone": ["profile_id|layer_id|upper_depth|lower_depth|value|value_avg", "1|11|4|30|{1}|1"],
}
OF_2019 = {
    "profiles": [
        "profile_id|dataset_id|country_name|geom_accuracy|latitude|longitude|cwrb_version|cwrb_reference_soil_group",
        "1|WD-A|Netherlands|0.01|52.1|5.1|2006|Fluvisol",
    ],
    "layers_physical": [
        "profile_id|profile_layer_id|upper_depth|lower_depth|layer_name|litter|clay_value|clay_value_avg|clay_method|"
        "clay_date|clay_licence|bdfi33_value|bdfi33_value_avg|bdfi33_method|bdfi33_date|bdfi33_licence",
        '1|10|0|30|Ap|f|{1:12,2:15}|13.5|"{""1:size = 0 - 0.002 mm, pipette"",""2:hydrometer""}"|'
        f"{{1:1990-01-02,2:1990-01-02}}|{BY}|{{1:1.4}}|1.4||{{1:????-??-??}}|{BY}",
    ],
}


def snapshot(ws, tables, edition):
    (ws.folder / "wosis").mkdir()
    for name, lines in tables.items():
        ws.write(f"wosis/wosis_{edition}_{name}.tsv", "\n".join(lines).replace("|", "\t") + "\n")


def test_the_snapshot_of_2023_keeps_its_methods_and_licences(ws):
    snapshot(ws, OF_2023, 202312)
    said = ws(f"load wosis {shutil.make_archive('w', 'zip', '.', 'wosis')}")
    assert all(words in said for words in ("Left out 1 profile", "NEWONE", "Greyzems", "litter"))
    assert ws.rows(RESULTS) == [
        ("1", "ec_1_to_2_5", 0, 0.3, "ELCO25"),
        ("1", "organic_carbon", -4, 400, "ORGC: detection = titrimetric, reaction = wet"),
        ("1", "organic_carbon", 0, 14, "ORGC: detection = sensoric"),
        ("1", "organic_carbon", 0, 16, "ORGC: detection = sensoric"),
        ("1", "wrb_group", None, None, "WRB 2006"),
        ("2", "organic_carbon", 0, 21, "ORGC"),
    ]
    assert ws.rows("select survey, sites, licence from report.survey order by 1") == [
        ("wosis_EU-B", 2, NC),
        ("wosis_WD-A", 1, BY),
    ]
    dates = "select distinct site, bis.shown_date(observed_on, date_precision) from report.observation order by 1"
    assert ws.rows(dates) == [("1", "1986-10-06"), ("2", "1990")]
    assert ws.value("select accuracy_m from report.site where site = '2'") == pytest.approx(10_000, abs=1)
    assert ws.rows("select designation from report.horizon where site = '1' order by top_cm") == [("O",), ("A",)]
    assert "Nothing changed" in ws("load wosis wosis")


def test_a_part_of_a_snapshot_with_its_depths_as_given(ws):
    snapshot(ws, OF_2023, 202312)
    files = "wosis/wosis_202312_profiles.tsv wosis/wosis_202312_orgc.tsv wosis/wosis_202312_layers.tsv"
    assert "Netherlands" in ws.refusal(f"load wosis {files} --country Nederlands")
    ws(f"load wosis {files} --country netherlands --survey w --no-shift-litter")
    assert ws.rows("select top_cm, bottom_cm from report.horizon order by site, top_cm") == [(0, 4), (4, 30), (0, 20)]
    assert ws.rows("select sites, licence from report.survey") == [(2, f"{BY}; {NC}")]
    assert "profiles.tsv" in ws.refusal("load wosis wosis/wosis_202312_orgc.tsv")


def test_results_of_a_profile_that_the_snapshot_lacks_are_told_of(ws):
    snapshot(ws, OF_2023 | {"orgc": [*OF_2023["orgc"], "9|90||0|20|{5}||5||", "1.0|10||0|4|{5}||5||"]}, 202312)
    said = ws("load wosis wosis")
    assert "left out 2 rows of wosis_202312_orgc.tsv" in said and "1.0" in said
    assert "layers.tsv" not in said and len(ws.rows(RESULTS)) == 6


@pytest.mark.parametrize("column", ["profile_id", "value_avg"])
def test_a_table_of_wosis_that_lacks_a_column_is_refused(ws, column):
    snapshot(ws, OF_2023 | {"orgc": [line.replace(column, "other") for line in OF_2023["orgc"]]}, 202312)
    assert f"lacks the column {column}" in ws.refusal("load wosis wosis").replace("'", "")


def test_the_snapshot_of_2019(ws):
    snapshot(ws, OF_2019, 201909)
    ws("load wosis wosis")
    assert ws.rows(RESULTS)[:3] == [
        ("1", "bulk_density", 0, 1.4, "BDFI33"),
        ("1", "clay", 0, 12, "CLAY: size = 0 - 0.002 mm, pipette"),
        ("1", "clay", 0, 15, "CLAY: hydrometer"),
    ]
    assert ws.rows("select class from report.observation where kind = 'class'") == [("Fluvisol",)]
    assert ws.value("select licence from report.survey") == BY


def test_faulty_layers_of_a_snapshot_are_refused_or_skipped(ws):
    tables = {
        "layers": [*OF_2023["layers"], f"1|12|B|20|50|f|WD-A|{BY}"],
        "orgc": [*OF_2023["orgc"], "2|21||20|40|{4000}||4000||"],
    }
    snapshot(ws, OF_2023 | tables, 202312)
    refusal = ws.refusal("load wosis wosis")
    assert "overlaps" in refusal and "4000" in refusal
    ws("load wosis wosis --skip-invalid")
    assert len(ws.rows(RESULTS)) == 6 and ws.rows("select distinct site from report.horizon") == [("2",)]
    assert (ws.folder / "wosis-results.rejected.csv").exists()


def with_analyses(data, determinations):
    """A real borehole with made-up analyses."""
    interval = f'<beginDepth uom="m">0.05</beginDepth><endDepth uom="m">0.25</endDepth>{determinations}'
    analysis = f"<investigatedInterval><InvestigatedInterval>{interval}</InvestigatedInterval></investigatedInterval>"
    text = (data / "bro/BHR000000108193.xml").read_text()
    return re.sub(r"(</(\w+:)?BHR_O>)", rf"<boreholeSampleAnalysis>{analysis}</boreholeSampleAnalysis>\1", text)


def determination(kind, method, content):
    inner = f"<{kind.title()}Determination><determinationMethod>{method}</determinationMethod>{content}"
    return f"<{kind}Determination>{inner}</{kind.title()}Determination></{kind}Determination>"


def test_the_registrys_analyses_stand_beside_its_descriptions(ws, data):
    fractions = {"Smaller2": 28, "2to16": 20, "16to50": 22, "50to63": 5, "63to2000": 25}
    sizes = "".join(f'<fraction{name}um uom="%">{share}</fraction{name}um>' for name, share in fractions.items())
    density = determination("dryBulkDensity", "oven", '<dryBulkDensity uom="g/cm3">1.2</dryBulkDensity>')
    analyses = [
        determination("particleSizeDistribution", "pipet", sizes),
        determination("organicMatterContent", "gloeien", '<organicMatterContent uom="%">6.1</organicMatterContent>'),
        determination("pH", "zuurgraadKCl", '<pH uom="1">5.4</pH>'),
        determination("shrinkage", "schuifmaat", ""),
        *[density] * 2,
    ]
    ws.write("b.xml", with_analyses(data, "".join(analyses)))
    assert "shrinkageDetermination (1)" in ws("load bro b.xml --survey bro")
    query = "select property, value, lab_method from report.observation where top_cm = 5 and bottom_cm = 25 order by 1"
    assert ws.rows(query) == [
        *[("bulk_density", 1.2, "oven")] * 2,
        ("clay", 28, "pipet, 0-2 µm"),
        ("organic_matter", 61, "gloeien"),
        ("ph_kcl", 5.4, "zuurgraadKCl"),
        ("sand", 30, "pipet, 50-2000 µm"),
        ("silt", 42, "pipet, 2-50 µm"),
    ]
    assert ws.value("select count(distinct observed_on) from report.observation") == 1
    assert "Nothing changed" in ws("load bro b.xml --survey bro")


def test_every_result_of_one_determination_is_loaded(ws, data):
    both = "".join(f'<dryBulkDensity uom="g/cm3">{density}</dryBulkDensity>' for density in (1.2, 1.3))
    ws.write("b.xml", with_analyses(data, determination("dryBulkDensity", "oven", both)))
    ws("load bro b.xml --survey bro")
    assert ws.rows("select value from report.observation where lab_method = 'oven' order by 1") == [(1.2,), (1.3,)]


def test_a_result_under_the_registrys_reporting_limit_is_that_limit(ws, data):
    limit = determination("organicCarbonContent", "Kurmies", '<reportingLimit uom="g/kg">2</reportingLimit>')
    ws.write("b.xml", with_analyses(data, limit))
    ws("load bro b.xml --survey bro")
    assert ws.rows("select kind, upper from report.observation where property = 'organic_carbon'") == [("below", 2)]


@pytest.mark.parametrize(
    ("name", "thickness"),
    [
        *((name, (70, None)) for name in ("veen", "moerigMateriaal", "venigZand", "venigeKlei")),
        ("nietBepaald", (0, 70)),
    ],
)
def test_the_registrys_older_names_for_peat(ws, data, name, thickness):
    """The real borehole ends in peat, after 70 cm of it."""
    message = (data / "bro/BHR000000175723.xml").read_text()
    message = re.sub(r"<(\w+:peatType)\b.*?</\1>", "", message, flags=re.DOTALL)
    ws.write("b.xml", message.replace(">veen<", f">{name}<").replace(">mineraalarmVeen<", ">nietBepaald<"))
    ws("load bro b.xml --survey bro")
    assert ws.rows("select lower, upper from report.site_value('peat_thickness')") == [thickness]


def test_the_registrys_own_example_of_older_fractions(ws, data):
    ws(f"load bro {data}/bro/other-messages/DO_ResponseObjectInRegistratie.xml --survey bro --skip-invalid")
    assert ws.rows("select property, value from report.observation order by 1") == [
        *(("clay", 14.5), ("ph_kcl", 7.4), ("sand", 58.9), ("silt", 26.6))
    ]


@pytest.mark.parametrize(
    ("sand_classes", "right", "said"),
    [
        ({(50, 210): 40, (210, 300): 9.6}, {"clay": 20, "silt": 30, "sand": 49.6}, "Revision"),
        ({(50, 210): 30, (210, 300): 8}, {"clay": 20, "silt": 30}, "only some of"),
        ({(50, 210): 30, (210, 300): 8, (300, 0): ""}, {"clay": 20, "silt": 30}, "only some of"),
        ({}, {"clay": 20, "silt": 30}, "only some of"),
        ({(50, 210): 30, (210, 2000): 8}, {}, "do not add up"),
        ({(50, 210): 60, (210, 300): 8}, {}, "do not add up"),
    ],
)
def test_sand_classes_that_stop_short(ws, data, sand_classes, right, said):
    sizes = "".join(
        f"<nonStandardisedFraction><lowerBoundary>{lower}</lowerBoundary><upperBoundary>{upper}</upperBoundary>"
        f"<proportion>{share}</proportion></nonStandardisedFraction>"
        for (lower, upper), share in ({(0, 2): 20, (2, 16): 10, (16, 50): 20} | sand_classes).items()
    )
    ws.write("b.xml", with_analyses(data, determination("particleSizeDistribution", "pipet", sizes)))
    assert said in ws("load bro b.xml --survey bro")
    assert dict(ws.rows("select property, value from report.observation where lab_method like 'pipet%'")) == right


def test_a_mixed_layer_of_the_registry_is_the_mean_of_its_parts(ws, data):
    text = (data / "bro/BHR000000108193.xml").read_text()
    first = re.search(r"(?s)(<(\w+:)?layerComponent>)(.*?</(\w+:)?layerComponent>)", text)
    parts = [
        f"{first[1]}<volumePercentage>{share}</volumePercentage>"
        + first[3].replace(">30.0<", clay).replace(">Aa<", name)
        for share, clay, name in ((75, ">30<", ">Aa<"), (25, ">10<", ">Cu<"))
    ]
    ws.write("b.xml", text.replace(first[0], "".join(parts), 1))
    ws("load bro b.xml --survey bro")
    assert ws.value("select value from report.observation where property = 'clay' and top_cm = 0") == 25
    assert ws.value("select parts from report.horizon where top_cm = 0") == "Aa 75%, Cu 25%"
