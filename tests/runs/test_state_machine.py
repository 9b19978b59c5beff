"""Random histories of load, correct, undo, run and regenerate, against a model in plain Python."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from conftest import Workspace
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from support.simulated_field import CLAY

SITES = st.integers(0, 7)
VALUES = st.integers(1, 4).map(lambda step: 10.0 * step)
READ = "select site, property, value from report.observation_as_of(%s)"


@pytest.mark.exhaustive
def test_every_revision_reads_back_and_every_version_reproduces(databases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    class History(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.stack = ExitStack()
            self.ws = Workspace(Path(tempfile.mkdtemp(dir=tmp_path)), self.stack.enter_context(databases(28992)))
            monkeypatch.chdir(self.ws.folder)
            self.ws.load_raster("height", np.ones((4, 5)))
            self.now, self.revisions, self.mapped, self.versions = {}, {2: {}}, None, 0
            self.load({site: 15.0 + site for site in range(10, 15)}, "clay", False)

        def record(self, changed):
            if changed != self.now:
                self.now = self.revisions[max(self.revisions) + 1] = changed

        def clay(self):
            return {key: value for key, value in self.now.items() if key[1] == "clay"}

        @rule(
            values=st.dictionaries(SITES, VALUES, min_size=1, max_size=3),
            name=st.sampled_from(["clay", "silt"]),
            replace=st.booleans(),
        )
        def load(self, values, name, replace):
            rows = "".join(
                f"{site},{200_000 + 7 * site},{499_990 - site**2 % 11},{value}\n" for site, value in values.items()
            )
            self.ws.write("sheet.csv", f"id,x,y,{name}\n{rows}")
            new = {(str(site), name): value for site, value in values.items()}
            clashes = any(self.now.get(key, value) != value for key, value in new.items()) and not replace
            assert self.ws.attempt(f"load points sheet.csv --survey s {'--replace' * replace}").exit_code == clashes
            self.record(self.now if clashes else self.now | new)

        @rule(site=SITES, value=VALUES)
        def correct_in_sql(self, site, value):
            self.ws.rows(
                "update bis.observation set value = %s where site_id in (select id from bis.site where name = %s)",
                [value, str(site)],
            )
            self.record({key: value if key[0] == str(site) else old for key, old in self.now.items()})

        @rule(back=st.integers(0, 3))
        def undo(self, back):
            number = max(self.revisions) - back
            if number <= 3:
                return
            before, after = self.revisions[number - 1], self.revisions[number]
            touched = {key for key in before.keys() | after.keys() if before.get(key) != after.get(key)}
            done = self.ws.attempt(f"undo {number}")
            assert done.exit_code == 0 or (back and ("depend on" in done.stderr or "already" in done.stderr)), (
                done.stderr
            )
            if done.exit_code == 0:
                assert all(self.now.get(key) == after.get(key) for key in touched)
                self.record(
                    {key: value for key, value in self.now.items() if key not in touched}
                    | {key: before[key] for key in touched & before.keys()}
                )

        @rule(by_name=st.booleans())
        def run_or_regenerate(self, by_name):
            self.ws.run(CLAY) if by_name or self.mapped is None else self.ws("regenerate")
            self.versions += self.mapped != self.clay()
            self.mapped = self.clay()

        @invariant()
        def the_database_agrees(self):
            assert self.ws.value("select max(revision) from report.revision") == max(self.revisions)
            if self.mapped is not None:
                assert self.ws.rows("select state, version from report.job") == [
                    ("current" if self.mapped == self.clay() else "stale", self.versions)
                ]

        def teardown(self):
            with self.stack:
                for number, state in self.revisions.items():
                    assert {(site, name): value for site, name, value in self.ws.rows(READ, [number])} == state
                for version in range(1, self.versions + 1):
                    self.ws(f"reproduce clay@{version}")

    run_state_machine_as_test(History, settings=settings(max_examples=6, stateful_step_count=20))
