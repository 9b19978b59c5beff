"""The labels and the order sheet. The data is simulated."""

import openpyxl
import pandas as pd
import pypdfium2
import pytest
import zxingcpp

FIELD = """x,y,date,top,bottom,bulk_density (g/cm3)
115137,460582,2026-03-02,0,25,1.2
115137,460582,2026-03-02,25,60,1.5
116248,461693,2026-03-03,0,30,1.1
"""
PIXELS_PER_MM = 8  # as a label printer has
AWKWARD_NUMBERS = ["007", "Проба-17", "Δείγμα 3", "=$a$+1", "NL-2026-" + "0123456789" * 5, "Böde/ß"]


@pytest.fixture
def ordered(ws):
    ws.load(FIELD, "--survey f")
    ws("samples number f")
    ws("samples order f organic_carbon ph_kcl --depth 0 30 --lab North")
    return ws


def printed(path):
    """Each page's text, and the codes that a reader finds on it."""
    for page in pypdfium2.PdfDocument(path):
        picture = page.render(scale=PIXELS_PER_MM * 25.4 / 72).to_pil()
        yield page.get_textpage().get_text_range(), zxingcpp.read_barcodes(picture)


def test_the_order_sheet_holds_only_numbers_and_what_is_wanted(ordered):
    ordered("samples order f clay --aliquot S-0002 --lab South")
    ordered("export aliquots order.csv --survey f --lab North")
    assert (ordered.folder / "order.csv").read_text().splitlines() == [
        "aliquot,wanted,organic_carbon (g/kg),ph_kcl,analysed_on,lab,lab_batch",
        'S-0001,"organic_carbon, ph_kcl",,,,North,',
        'S-0003,"organic_carbon, ph_kcl",,,,North,',
    ]
    assert "Did you mean 'North'" in ordered.refusal("export aliquots other.csv --survey f --lab north")


def test_the_lab_fills_the_sheet_in_and_it_loads(ordered):
    ordered("export aliquots order.xlsx --survey f --waiting")
    book = openpyxl.load_workbook("order.xlsx")
    book["data"]["C2"], book["data"]["D2"], book["data"]["E2"], book["data"]["C4"] = "41", "5.5", "2026-04-20", "<5"
    book.save("back.xlsx")
    ordered("load results back.xlsx")
    query = (
        "select aliquot, value, upper, lab, analysed_on::text from report.observation where unit = 'g/kg' order by 1"
    )
    assert ordered.rows(query) == [("S-0001", 41, None, "North", "2026-04-20"), ("S-0003", None, 5, "North", None)]
    ordered("export aliquots rest.csv --survey f --waiting")
    assert pd.read_csv("rest.csv")[["aliquot", "wanted"]].to_numpy().tolist() == [["S-0003", "ph_kcl"]]


def test_a_number_that_holds_its_position_goes_to_no_lab(ordered):
    ordered.rows("update report.aliquot set aliquot = site || '/1' where aliquot = 'S-0003'")
    for name in ("order.xlsx", "labels.pdf"):
        assert "would tell the lab where" in ordered.refusal(f"export aliquots {name} --survey f")


def test_labels_lie_on_the_sheets_stickers_and_name_no_site(ordered):
    ordered("export aliquots labels.pdf --survey f")
    ((text, codes),) = printed("labels.pdf")
    assert text.split()[:5] == ["S-0001", "0", "to", "25", "cm"] and "115137" not in text
    codes.sort(key=lambda code: code.position.top_left.x)
    assert [code.text for code in codes] == ["S-0001", "S-0002", "S-0003"]
    for column, code in enumerate(codes):
        sticker_left_mm = 7.2 + 66.04 * column
        assert sticker_left_mm + 2 < code.position.top_left.x / PIXELS_PER_MM < sticker_left_mm + 10
        assert 15.15 < code.position.top_left.y / PIXELS_PER_MM < code.position.bottom_left.y / PIXELS_PER_MM < 53.25


def test_long_numbers_and_other_scripts_can_be_read_from_a_roll(ws):
    sheet = pd.DataFrame({"site": range(6), "x": 115_000, "y": 460_000, "aliquot": AWKWARD_NUMBERS, "ph_kcl": 5})
    ws.load(sheet, "--survey f")
    ws("export aliquots labels.pdf --survey f --labels roll")
    assert sorted(code.text for _, (code,) in printed("labels.pdf")) == sorted(AWKWARD_NUMBERS)
    assert "007" in ws("export aliquots order.csv --survey f")
    ws.rows("update report.aliquot set aliquot = repeat('x', 200) where aliquot = '007'")
    assert "too long" in ws.refusal("export aliquots long.pdf --survey f --labels roll")
    ws.rows("update report.aliquot set aliquot = %s where length(aliquot) = 200", ["S\U0010fff0"])
    assert "No font" in ws.refusal("export aliquots long.pdf --survey f")


def test_a_product_of_the_same_name_is_still_exported(ordered):
    assert "--survey" in ordered.refusal("export aliquots out.csv")
    ordered.load("code,shelf\na,3\n", "--name aliquots", "table")
    ordered("export aliquots product.csv")
    ordered("export aliquots order.csv --survey f")
    assert list(pd.read_csv("product.csv")) == ["code", "shelf"]
    assert len(pd.read_csv("order.csv")) == 3
    assert "go with aliquots" in ordered.refusal("export sites sites.csv --waiting")
