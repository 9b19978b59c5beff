"""What a revision changes, as the page says it."""

import httpx
import pytest
from support.served import TOKEN, serving_by_token

from bis.store.revisions import RowCounts
from bis.web.change_wording import changes_in_words


@pytest.mark.parametrize(
    ("table", "added", "removed", "words"),
    [
        ("stratum", 2, 0, "2 strata"),
        ("code_interval", 0, 1, "1 code interval removed"),
        ("observation", 1200, 1200, "1,200 observations changed"),
        ("observation", 5, 1, "5 observations in place of 1"),
        ("survey", 2, 1, "1 survey"),
    ],
)
def test_counts_are_put_in_words(table, added, removed, words):
    assert changes_in_words([RowCounts(2, table, added, removed)]) == words


@pytest.mark.exhaustive
def test_the_log_gives_the_words_beside_the_text_of_the_report(ws):
    ws.load("id,x,y,clay\na,200100,499900,9\nb,200200,499900,12\n", "--survey s")
    ws("set s a --value clay=10 --reason Lab")
    with serving_by_token(ws) as address, httpx.Client(base_url=address, trust_env=False, timeout=60) as client:
        client.get("/", params={"token": TOKEN})
        log = client.get("/api/log").json()
    assert (log[0]["changes"], log[0]["changes_in_words"]) == ("observation +1 -1", "1 observation changed")
    assert log[1]["changes_in_words"] == "1 survey, 2 sites, 2 observations"
