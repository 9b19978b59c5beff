"""Every method's job, report and products open on the page. The data is simulated."""

import pytest
from support import key_world
from support.key_cases import VARIANTS

import bis


@pytest.mark.exhaustive
@pytest.mark.parametrize("share", range(4))
def test_every_method_and_product_opens(ws, opened, share):
    key_world.fill(ws)
    methods = sorted(VARIANTS)[share::4]
    with bis.connect(ws.url) as soil:
        for method in methods:
            soil.run({"name": f"any_{method}", "method": method} | [*VARIANTS[method].values()][-1])
    user = opened("phone")  # which has the fewest tiles to draw
    address, faults = user.page.url.partition("#")[0], {}

    def open_(place):
        user.page.goto(f"{address}#{place}")
        user.page.wait_for_timeout(100)
        note(place)

    def note(what):
        user.settle()
        shown = user.page.locator("#message, .notice.error").filter(visible=True).all_inner_texts()
        text = user.page.inner_text("main")
        if shown := shown + [word for word in ("undefined", "NaN", "[object") if word in text]:
            faults[what] = shown

    for method in methods:
        open_(f"job?name=any_{method}")
        report = user.page.request.get(f"{address}api/download?product=any_{method}&format=html")
        assert report.ok, report.text()
        user.press("Change its choices")
        user.page.wait_for_timeout(100)
        note(f"the keys of {method}")
    for product in user.page.request.get(f"{address}api/overview").json()["products"]:
        is_own = product["name"].startswith("any_") or (share == 3 and "/" not in product["name"])
        if product["is_spatial"] and is_own:
            open_(f"map?product={product['name']}")
            user.click_map((0.5, 0.5))
            note(f"a click on {product['name']}")
    for place in ("data", "findings", "history", "campaign", "estimates", "jobs", "run"):
        open_(place)
    assert faults == {}
