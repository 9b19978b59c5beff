"""The corrections of each method, which make its stored results out of date. This module imports no method.

When a change alters what a method gives for the same data and keys, add one sentence to the end of its list. Never
remove a sentence that was released: a method's revision is 1 plus the length of its list, and is stored with each run.
"""

CORRECTIONS: dict[str, list[str]] = {
    "kriging": [
        "Censored values are conditioned on jointly, and means and percentiles stay within the property's bounds.",
    ],
}


def revision_of(method: str) -> int:
    """A method's revision in this bis."""
    return 1 + len(CORRECTIONS.get(method, ()))


def corrections_since(method: str, revision: int) -> list[str]:
    """The reasons for a method's corrections after one of its revisions, the oldest first."""
    return CORRECTIONS.get(method, [])[revision - 1 :]
