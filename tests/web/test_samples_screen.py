"""Samples go to the lab and back on the page. The data is simulated."""

import openpyxl
import pytest
from playwright.sync_api import expect
from support.visitors import SCREENS

PITS = """site,x,y,date,top,bottom,horizon,bulk_density (g/cm3)
<b>A1,115000,460000,2026-03-02,0,25,Ap,1.2
<b>A1,115000,460000,2026-03-02,25,60,Cg,1.5
A2,116000,461000,2026-03-03,0,30,Ap,1.1
"""


@pytest.mark.exhaustive
@pytest.mark.parametrize("screen", SCREENS)
def test_samples_are_numbered_ordered_and_reported(ws, opened, screen):
    ws.load(PITS, "--survey f", "profiles")
    user = opened(screen)
    user.go("Samples")
    user.sees("no samples yet")
    user.press("Assign numbers")
    user.fill("Prefix", "Mar-")
    user.press("Assign")
    user.sees("into dates")
    user.fill("Prefix", "F26-")
    user.look("samples-numbering")
    user.press("Assign")
    user.sees("F26-0001 to F26-0003")

    user.press("Order analyses")
    user.control("organic carbon").check()
    user.control("clay").check()
    user.fill("Lab", "North")
    user.unfold("Only some samples")
    user.fill("Top (cm)", 0)
    user.fill("Bottom (cm)", 30)
    user.look("samples-order")
    user.press("Order")
    user.sees("Ordered 4 analyses of 2 samples")
    user.press("Cancel orders")
    user.control("clay").check()
    user.press("Remove the orders")
    user.sees("Cancelled 2 analyses")

    user.choose("Which samples", "On order at North")
    assert user.saves("Labels").read_bytes().startswith(b"%PDF")
    book = openpyxl.load_workbook(user.saves("Order sheet"))
    assert [cell.value for cell in book["data"]["A"]] == ["aliquot", "F26-0001", "F26-0003"]
    book["data"]["C2"] = "41"
    book["data"].append(["F26-0001", None, "43", None, "North"])
    book.save("back.xlsx")
    user.press("Load the lab's file")
    user.drop("back.xlsx")
    user.sees("Ready to load")
    user.press("Load")
    user.sees("Stored as revision 6")

    user.go("Samples")
    user.sees("3 samples: 1 waiting")
    expect(user.page.get_by_role("row").filter(has_text="Same bag")).to_contain_text("1.414 g/kg")
    user.look("samples")
    user.control("Only those that wait").check()
    rows = user.page.get_by_role("row").filter(has_text="F26-")
    expect(rows).to_have_count(1)
    expect(rows).to_contain_text("F26-0003")
