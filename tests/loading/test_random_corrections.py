"""Random loads, corrections, undos and restores, against a model in plain Python. No earlier revision may change."""

import random
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pytest
from conftest import Workspace
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from support.small_farm import latest, snapshot

SITES, YEARS, TOPS = st.sampled_from("abcd"), st.integers(2020, 2022), st.sampled_from([0, 30])
RESULTS, PICK = st.sampled_from(["10", "20.5", "<5", ">40", "4 to 8"]), st.integers(0, 99)
ROWS = st.dictionaries(st.tuples(SITES, YEARS, TOPS), RESULTS, min_size=2, max_size=5)
READ = """select site, extract(year from observed_on)::integer, top_cm, bis.shown(value, lower, upper)
          from report.observation_as_of(%s)"""


@pytest.mark.exhaustive
def test_every_earlier_revision_is_found_as_it_was(databases, tmp_path, monkeypatch):
    done = Counter()

    class Archive(RuleBasedStateMachine):
        """The model is the result at each site, year and top, and each site's x."""

        def __init__(self):
            super().__init__()
            self.stack = ExitStack()
            self.ws = Workspace(Path(tempfile.mkdtemp(dir=tmp_path)), self.stack.enter_context(databases(28992)))
            monkeypatch.chdir(self.ws.folder)
            self.results, self.places = {}, {}
            self.history = {1: ({}, {}, snapshot(self.ws))}

        def expect(self, command, results, places=None):
            """Run a command, which must be refused if `results` is None, and otherwise lead to them."""
            attempt = self.ws.attempt(command)
            assert attempt.exit_code == (results is None), attempt.output
            if results is not None:
                self.results, self.places = results, self.places if places is None else places
                self.history.setdefault(latest(self.ws), (self.results, self.places, snapshot(self.ws)))
            done[command.split()[0], results is not None] += 1

        def pick(self, number):
            return sorted(self.results)[number % len(self.results)]

        def moved(self, new_key):
            """The results under new keys, or None if two that differ would meet."""
            moved_results = {new_key(*key): text for key, text in self.results.items()}
            return (
                moved_results
                if all(moved_results[new_key(*key)] == text for key, text in self.results.items())
                else None
            )

        @initialize(rows=ROWS)
        def begin(self, rows):
            self.load(rows, False)

        @rule(rows=ROWS, replace=st.booleans())
        def load(self, rows, replace):
            places = {site: 200_000 + ord(site) for site, _, _ in rows} | self.places
            lines = (
                f"{s},{places[s]},500000,{year},{top},{top + 30},{text}\n" for (s, year, top), text in rows.items()
            )
            self.ws.write("sheet.csv", "id,x,y,date,top,bottom,clay (%)\n" + "".join(lines))
            clashes = any(self.results.get(key, text) != text for key, text in rows.items()) and not replace
            command = f"load profiles sheet.csv --survey s {'--replace' * replace}"
            self.expect(command, None if clashes else self.results | rows, places)

        @precondition(lambda self: self.results)
        @rule(number=PICK, text=RESULTS, in_sql=st.booleans())
        def correct_a_value(self, number, text, in_sql):
            site, year, top = key = self.pick(number)
            command = f"set s {site} --value 'clay={text}' --on {year} --depth {top} {top + 30} --reason r"
            if in_sql:
                where = f"site = '{site}' and observed_on = '{year}-01-01' and top_cm = {top}"
                command, text = (
                    f'sql --write "update report.observation set value = {number} where {where}"',
                    str(number),
                )
            self.expect(command, self.results | {key: text})

        @precondition(lambda self: self.results)
        @rule(number=PICK, new=YEARS, step=st.integers(0, 2))
        def correct_a_date_and_a_position(self, number, new, step):
            site, year, _ = self.pick(number)
            results = self.moved(lambda s, y, top: (s, new if (s, y) == (site, year) else y, top))
            places = self.places | {site: self.places[site] + step}
            self.expect(f"set s {site} --on {year} --date {new} --x {places[site]} --reason r", results, places)

        @precondition(lambda self: self.results)
        @rule(number=PICK, new=SITES, merge=st.booleans())
        def rename_or_merge(self, number, new, merge):
            old = self.pick(number)[0]
            is_allowed = old != new and merge == (new in self.places)
            results = self.moved(lambda s, year, top: (new if s == old else s, year, top)) if is_allowed else None
            places = {new: self.places[old]} | {site: x for site, x in self.places.items() if site != old}
            self.expect(f"rename site {old} {new} --survey s {'--merge' * merge}", results, places)

        @precondition(lambda self: self.results)
        @rule(number=PICK, parts=st.integers(0, 3))
        def delete(self, number, parts):
            site, year, top = key = self.pick(number)
            narrowing = " ".join([site, f"--on {year}", f"--depth {top} {top + 30}"][:parts])
            results = {other: text for other, text in self.results.items() if other[:parts] != key[:parts]}
            places = {other: x for other, x in self.places.items() if parts > 1 or (parts and other != site)}
            self.expect(f"delete s {narrowing} --reason r", results, places)

        @rule(back=st.sampled_from([0, 0, 1, 2, 4]))
        def undo(self, back):
            if (number := max(self.history) - back) < 2:
                return
            trial = self.ws.attempt(f"undo {number} --dry-run")
            if trial.exit_code:
                assert back, trial.output
                assert "depend on" in trial.stderr or "already" in trial.stderr
                self.expect(f"undo {number}", None)
            elif not back:
                self.expect(f"undo {number}", *self.history[number - 1][:2])
                assert snapshot(self.ws) == self.history[number - 1][2]
            else:
                sides = zip(self.history[number - 1], self.history[number], (self.results, self.places), strict=False)
                self.expect(f"undo {number}", *(reversed_in(*side) for side in sides))

        @precondition(lambda self: len(self.history) > 4 and not (self.ws.folder / "all.dump").exists())
        @rule()
        def restore(self):
            self.ws("backup all.dump")
            self.ws.url = self.stack.enter_context(databases(None))
            self.expect("restore all.dump", self.results)

        @invariant()
        def the_database_agrees(self):
            assert {row[:3]: row[3] for row in self.ws.rows(READ, [None])} == self.results
            assert dict(self.ws.rows("select site, ST_X(geom) from report.site")) == self.places
            layers = "select site, extract(year from observed_on)::integer, top_cm from report.horizon"
            assert sorted(self.ws.rows(layers)) == sorted(self.results)

        def teardown(self):
            with self.stack:
                assert list(self.history) == list(range(1, latest(self.ws) + 1))
                for number, (results, _, rows) in self.history.items():
                    assert {row[:3]: row[3] for row in self.ws.rows(READ, [number])} == results
                    assert snapshot(self.ws, number) == rows

    run_state_machine_as_test(
        Archive, settings=settings(max_examples=8, stateful_step_count=25, phases=[Phase.generate])
    )
    assert {name for name, succeeded in done if succeeded} == {
        "load",
        "set",
        "sql",
        "rename",
        "delete",
        "undo",
        "restore",
    }


def reversed_in(before, after, now):
    """What is known now, with the change from `before` to `after` reversed."""
    touched = {key for key in before.keys() | after.keys() if before.get(key) != after.get(key)}
    return {key: content for key, content in now.items() if key not in touched} | {
        key: before[key] for key in touched & set(before)
    }


class Bag(NamedTuple):
    site: str
    year: int
    top: int
    results: tuple[int, ...] = ()
    is_ordered: bool = False


BAGS = """
    select aliquot, site, extract(year from observed_on)::integer, top_cm,
           array(select value from bis.observation where aliquot_id = a.id order by value),
           exists (select from bis.lab_order where aliquot_id = a.id)
    from report.aliquot a"""
STRAY_RESULTS = """
    select o.id
    from bis.observation_at(%(as_of)s) o
    left join bis.aliquot_at(%(as_of)s) a on a.id = o.aliquot_id
    where (o.site_id, o.observed_on, o.date_precision, o.top_cm, o.bottom_cm)
          is distinct from (a.site_id, a.observed_on, a.date_precision, a.top_cm, a.bottom_cm)"""


class SampleArchive:
    """Random work on samples. Each step gives a command, and the bags by their numbers that it should lead to."""

    def __init__(self, ws, seed):
        self.ws, self.random, self.bags = ws, random.Random(seed), {}
        self.numbers = (f"S{number}" for number in range(1000))

    def place(self):
        return {"year": self.random.choice([2020, 2021]), "top": self.random.choice([0, 30])}

    def changed(self, is_meant, **changes):
        return {name: bag._replace(**changes) if is_meant(name, bag) else bag for name, bag in self.bags.items()}

    def take(self, *_):
        new = {next(self.numbers): Bag(self.random.choice("abc"), **self.place()) for _ in range(3)}
        lines = [f"{b.site},{200_000 + ord(b.site)},500000,{b.year},{b.top},{b.top + 30},{n}" for n, b in new.items()]
        self.ws.write("field.csv", "\n".join(["id,x,y,date,top,bottom,aliquot", *lines]))
        return "load profiles field.csv --survey s", self.bags | new

    def analyse(self, number, bag):
        clay, replaces = self.random.choice([10, 20, 30]), self.random.random() < 0.3
        self.ws.write("lab.csv", f"aliquot,clay (%)\n{number},{clay}\n")
        results = (clay,) if replaces else tuple(sorted({*bag.results, clay}))
        return f"load results lab.csv --lab L {'--replace' * replaces}", self.bags | {
            number: bag._replace(results=results)
        }

    def order(self, number, bag):
        insert = f"""insert into bis.lab_order (aliquot_id, property_id, ordered_on)
                     select id, bis.property_id('sand'), '2022-01-01' from bis.aliquot where name = '{number}'
                     on conflict do nothing"""
        return f'sql --write "{insert}"', self.bags | {number: bag._replace(is_ordered=True)}

    def move_a_sample(self, number, bag):
        moved = bag._replace(site=self.random.choice([other.site for other in self.bags.values()]), **self.place())
        options = f"--new-site {moved.site} --date {moved.year} --new-depth {moved.top} {moved.top + 30}"
        return f"set --aliquot {number} {options} --reason r", self.bags | {number: moved}

    def move_a_sample_in_sql(self, number, bag):
        table, name = self.random.choice([("bis.aliquot", "name"), ("report.aliquot", "aliquot")])
        top = 30 - bag.top
        update = f"update {table} set top_cm = {top}, bottom_cm = {top + 30} where {name} = '{number}'"
        return f'sql --write "{update}"', self.bags | {number: bag._replace(top=top)}

    def move_a_visit(self, _, bag):
        year = self.place()["year"]
        bags = self.changed(lambda _, other: other[:2] == bag[:2], year=year)
        return f"set s {bag.site} --on {bag.year} --date {year} --reason r", bags

    def merge_sites(self, number, bag):
        if not (sites := sorted({other.site for other in self.bags.values()} - {bag.site})):
            return self.take()
        bags = self.changed(lambda _, other: other.site == bag.site, site=sites[0])
        return f"rename site {bag.site} {sites[0]} --survey s --merge", bags

    def renumber(self, number, _):
        new = next(self.numbers)
        bags = {new if name == number else name: bag for name, bag in self.bags.items()}
        return f"set --aliquot {number} --new-aliquot {new} --reason r", bags

    def delete(self, number, bag):
        if self.random.random() < 0.7:
            return f"delete --aliquot {number} --reason r", {n: b for n, b in self.bags.items() if n != number}
        bags = {name: other for name, other in self.bags.items() if other[:2] != bag[:2]}
        return f"delete s {bag.site} --on {bag.year} --reason r", bags

    def step(self):
        if len(self.bags) < 4:
            return self.take()
        moves = [self.move_a_sample, self.move_a_sample_in_sql, self.move_a_visit, self.merge_sites]
        work = self.random.choice([self.take, *[self.analyse] * 5, self.order, *moves, self.renumber, self.delete])
        return work(*self.random.choice(sorted(self.bags.items())))


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(3))
def test_results_and_orders_stay_with_their_samples_and_undo_restores_all(ws, seed):
    archive, snapshots = SampleArchive(ws, seed), {1: snapshot(ws)}
    for _ in range(50):
        command, archive.bags = archive.step()
        ws(command)
        stored = {row[0]: Bag(*row[1:4], tuple(row[4]), row[5]) for row in ws.rows(BAGS)}
        assert stored == archive.bags, command
        snapshots[latest(ws)] = snapshot(ws)
    ws("export observations all.csv")
    assert "Nothing changed" in ws("load points all.csv --replace")
    for revision in range(latest(ws), 1, -1):
        ws(f"undo {revision}")
        assert snapshot(ws) == snapshots[revision - 1], revision
    assert not any(ws.rows(STRAY_RESULTS, {"as_of": revision}) for revision in range(1, latest(ws) + 1))
