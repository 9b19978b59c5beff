"""The Python interface: connect, load, run, and read a table or a raster."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bis.formats.gis.positions import database_srid
from bis.loading import load_kinds, typed_samples
from bis.loading.any_load import load_files
from bis.loading.correcting import typed_corrections
from bis.loading.load_keywords import options_of
from bis.loading.storing import Load
from bis.methods.amendments import AMENDMENTS
from bis.reporting import exports
from bis.reporting.lab_exports import ForLab
from bis.runs import definitions, regeneration, runner
from bis.runs.connecting import open_database
from bis.runs.lineage import lineage
from bis.runs.regeneration import Outcome
from bis.runs.runner import Run
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Grid
from bis.store.corrections.effects import Correction
from bis.store.corrections.undo import undo
from bis.store.field import property_records, sample_lists, survey_records, suspects
from bis.store.field.sample_choice import SampleChange
from bis.store.products import product_versions
from bis.store.products.raster_tiles import StoredRaster
from bis.store.products.tabular import read_tabular
from bis.store.queries import user_query

File = str | PathLike[str]


@dataclass(frozen=True)
class Raster:
    """A raster's cells (rows, columns), NaN where empty, with its grid, its unit and its NAME@VERSION."""

    cells: Floats
    grid: Grid
    unit: str | None
    version: str


def init(crs: str, url: str | None = None, folder: File = ".") -> "Connection":
    """Make a database in `crs`, at `url` or on a private server in `folder`, and connect to it."""
    from bis.store.server.schema import initialise

    return Connection(initialise(database_srid(crs), url, Path(folder), AMENDMENTS)[0])


def connect(url: str | None = None) -> "Connection":
    """Connect to `url`, or else to BIS_DATABASE_URL, or else to the private server of this folder."""
    return Connection(url)


class Connection:
    """A connection, for one thread at a time. Refusals raise `BisError`, and store nothing.

    A load takes the options of its command as keywords: `--skip-invalid` is `skip_invalid=True`, and an option that
    can be repeated takes a dictionary, as in `value={"clay": "CLAY:%"}`.
    """

    def __init__(self, url: str | None = None) -> None:
        self._database = open_database(url)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the connection. A private server keeps running."""
        self._database.close()

    def add_property(
        self,
        name: str,
        unit: str | None = None,
        *,
        minimum: float | None = None,
        maximum: float | None = None,
        classes: Sequence[str] | None = None,
        ordered: bool = False,
        munsell: bool = False,
        whole_profile: bool = False,
    ) -> None:
        """Add a property that has a `unit`, or `classes`, or is a `munsell` colour. A standard list needs none."""
        classes = classes.split(",") if isinstance(classes, str) else classes
        new = property_records.defined(name, unit, minimum, maximum, whole_profile, classes, ordered, munsell)
        property_records.add_property(self._database, new)

    def load_points(self, file: File, *, survey: str | None = None, **options: Any) -> Load:
        """Load a sheet with a row for each site or sample."""
        return self._load(load_kinds.POINTS, [file], survey=survey, **options)

    def load_profiles(
        self, sites: File, horizons: File | None = None, *, survey: str | None = None, **options: Any
    ) -> Load:
        """Load sites and their horizons, from one file or two."""
        return self._load(load_kinds.PROFILES, [sites, horizons] if horizons else [sites], survey=survey, **options)

    def load_results(self, file: File, *, survey: str | None = None, **options: Any) -> Load:
        """Load a lab's results by the numbers of their samples. A date in the file is that of the analysis."""
        return self._load(load_kinds.RESULTS, [file], survey=survey, **options)

    def load_wosis(
        self,
        *paths: File,
        survey: str | None = None,
        countries: Sequence[str] = (),
        datasets: Sequence[str] = (),
        shift_litter: bool = True,
        **handling: Any,
    ) -> Load:
        """Load tables of WoSIS, from a snapshot or from wosis_latest: a zip file, a folder, or some of the tables.

        `countries` and `datasets` each take one name or several.
        """
        selection = {"countries": countries, "datasets": datasets, "shift_litter": shift_litter}
        return self._load(load_kinds.WOSIS, paths, survey=survey, **selection, **handling)

    def describe_survey(
        self,
        survey: str,
        *,
        title: str | None = None,
        owner: str | None = None,
        licence: str | None = None,
        citation: str | None = None,
        reason: str | None = None,
    ) -> None:
        """Say whose a survey is, and on what terms. An empty text removes what was said."""
        credit = {"title": title, "owner": owner, "licence": licence, "citation": citation}
        survey_records.describe_survey(self._database, survey, credit, reason)

    def load_raster(self, file: File | Sequence[File], *more: File, name: str | None = None, **options: Any) -> Load:
        """Load a raster as a product, or several files or a folder as one revision, each named after its file."""
        files = [file] if isinstance(file, str | PathLike) else list(file)
        return self._load(load_kinds.RASTER, [*files, *more], name=name, **options)

    def load_map(self, file: File, *, name: str, **options: Any) -> Load:
        """Load a polygon map as a product."""
        return self._load(load_kinds.MAP, [file], name=name, **options)

    def load_strata(
        self, file: File, *, survey: str, replace: bool = False, reason: str | None = None, **options: Any
    ) -> Load:
        """Load the strata of a sampling design: columns stratum, area_ha and optionally group."""
        return self._load(load_kinds.STRATA, [file], survey=survey, replace=replace, reason=reason, **options)

    def load_table(self, file: File, *, name: str, reason: str | None = None, **options: Any) -> Load:
        """Load a look-up table as a product."""
        return self._load(load_kinds.TABLE, [file], name=name, reason=reason, **options)

    def load_track(self, file: File, *, name: str, **options: Any) -> Load:
        """Load a sensor's readings along its tracks as a product."""
        return self._load(load_kinds.TRACK, [file], name=name, **options)

    def load_spectra(self, file: File, *, name: str, kind: str, survey: str | None = None, **options: Any) -> Load:
        """Load spectra as a product. `kind` is "reflectance" or "absorbance"."""
        return self._load(load_kinds.SPECTRA, [file], name=name, kind=kind, survey=survey, **options)

    def number_samples(
        self,
        survey: str,
        *,
        prefix: str = typed_samples.USUAL_PREFIX,
        site: str | Sequence[str] = (),
        on: object = None,
        depth: Sequence[float | None] | None = None,
        fixed_depth: Sequence[float | None] | None = None,
        taken_on: object = None,
        reason: str | None = None,
        dry_run: bool = False,
    ) -> SampleChange:
        """Give a number to each layer that has no sample, or to the range `fixed_depth` of each visit."""
        choice = typed_samples.choice_of(survey, site, on, depth)
        return typed_samples.number_samples(self._database, choice, prefix, fixed_depth, taken_on, reason, dry_run)

    def order_analyses(
        self,
        survey: str,
        properties: str | Sequence[str],
        *,
        lab: str | None = None,
        ordered_on: object = None,
        again: bool = False,
        aliquot: str | Sequence[str] = (),
        site: str | Sequence[str] = (),
        on: object = None,
        depth: Sequence[float | None] | None = None,
        reason: str | None = None,
        dry_run: bool = False,
    ) -> SampleChange:
        """Order the analyses that samples lack, or with `again` also a second one where they have a result."""
        choice = typed_samples.choice_of(survey, site, on, depth, aliquot)
        return typed_samples.order_analyses(self._database, choice, properties, lab, ordered_on, again, reason, dry_run)

    def cancel_orders(
        self,
        survey: str,
        properties: str | Sequence[str] = (),
        *,
        lab: str | None = None,
        aliquot: str | Sequence[str] = (),
        site: str | Sequence[str] = (),
        on: object = None,
        depth: Sequence[float | None] | None = None,
        reason: str | None = None,
        dry_run: bool = False,
    ) -> SampleChange:
        """Cancel open orders: those for some properties, or all."""
        choice = typed_samples.choice_of(survey, site, on, depth, aliquot)
        return typed_samples.cancel_orders(self._database, choice, properties, lab, reason, dry_run)

    def waiting(self, survey: str | None = None) -> pd.DataFrame:
        """The results that samples still wait for, and since when: the rows of `report.waiting`."""
        names, rows = sample_lists.waiting_rows(self._database, survey)
        return pd.DataFrame(rows, columns=names)

    def set(
        self, survey: str | None = None, site: str | None = None, *, reason: str, dry_run: bool = False, **options: Any
    ) -> Correction:
        """Correct a site's data, as in `set("farm", "007", value={"clay": 21}, depth=(0, 30), reason="Field book")`.

        With `aliquot`, it corrects the sample of that number or one of its results, and needs no site.
        """
        changeable = [change.name for change in fields(typed_corrections.Changes)]
        changes = typed_corrections.Changes(**{name: options.pop(name) for name in changeable if name in options})
        selection = typed_corrections.selection_of(survey, site, **options)
        return typed_corrections.set_data(self._database, selection, changes, reason, dry_run)

    def delete(
        self, survey: str | None = None, site: str | None = None, *, reason: str, dry_run: bool = False, **options: Any
    ) -> Correction:
        """Remove a survey, a site, or what `aliquot`, `property`, `depth`, `on`, `lab_method` and `replicate` mean."""
        selection = typed_corrections.selection_of(survey, site, **options)
        return typed_corrections.delete_data(self._database, selection, reason, dry_run)

    def join(
        self,
        survey: str,
        *sites: str,
        reason: str,
        into: object = None,
        any_delay: bool = False,
        dry_run: bool = False,
    ) -> Correction:
        """Join the undated and split visits that `check` finds. Its `notes` name those that were left, and why."""
        return typed_corrections.join_visits(self._database, survey, sites, into, any_delay, reason, dry_run)

    def rename(
        self,
        what: str,
        old: str,
        new: str,
        *,
        survey: str | None = None,
        merge: bool = False,
        reason: str | None = None,
        dry_run: bool = False,
    ) -> Correction:
        """Rename a "site", a "survey" or a loaded "product", or merge a site or a survey into `new`."""
        return typed_corrections.rename(self._database, what, old, new, survey, merge, reason, dry_run)

    def undo(self, revision: int, *, reason: str | None = None, dry_run: bool = False) -> Correction:
        """Add a revision that reverses an earlier one."""
        return undo(self._database, int(revision), reason, dry_run)

    def run(self, job: File | Mapping[str, Any], *, scheduler: str | None = None) -> Run:
        """Run a job file, or a dictionary of its keys."""
        if isinstance(job, Mapping):
            return runner.run_job(self._database, definitions.parse_job(job), scheduler)
        return runner.run_job(self._database, definitions.read_job(Path(job), self._database.srid), scheduler)

    def map(
        self,
        property: str,
        *,
        name: str | None = None,
        surveys: Sequence[str] = (),
        depth: Sequence[float] | None = None,
        standard_depths: bool = False,
        within: str | None = None,
        cell: float | None = None,
        covariates: Sequence[str] | None = None,
        above: Sequence[float] = (),
        areas: str | None = None,
        as_of: int | Sequence[int] = (),
        scheduler: str | None = None,
    ) -> Run:
        """Map a property as `bis map` does, but write no files. `covariates=[]` uses none."""
        from bis.runs.quick_map import Wishes, quick_map

        surveys = [surveys] if isinstance(surveys, str) else surveys
        covariates = [covariates] if isinstance(covariates, str) else covariates
        wishes = Wishes(property, name, surveys, depth, standard_depths, within, cell, covariates, above, areas)
        years = [int(year) for year in (as_of if isinstance(as_of, Iterable) else [as_of])]
        return quick_map(self._database, replace(wishes, as_of=years), scheduler)

    def regenerate(self, *jobs: str, scheduler: str | None = None, refit: bool = False) -> list[Outcome]:
        """Run the jobs that are out of date, among these and the jobs that they depend on, or else among all.

        With `refit`, the jobs fit the models again that they hold with `hold_model`.
        """
        if refit:
            regeneration.release_models(self._database, jobs)
        return list(regeneration.regenerate(self._database, jobs, scheduler))

    def sql(
        self,
        query: str,
        values: Sequence[Any] | Mapping[str, Any] | None = None,
        *,
        write: bool = False,
        reason: str | None = None,
    ) -> pd.DataFrame:
        """Run a query and return its rows. `values` fills its %s or %(name)s. It may only read, unless `write`."""
        (names, rows), _ = user_query(self._database, query, values, write, reason=reason)
        return pd.DataFrame(rows, columns=names)

    def check(
        self,
        survey: str | None = None,
        site: str | None = None,
        *,
        property: str | None = None,
        rule: str | None = None,
        accepted: bool = False,
    ) -> pd.DataFrame:
        """The stored data that is possible but suspect, a finding a row. With `accepted`, the accepted findings."""
        read = suspects.acceptances if accepted else suspects.suspects
        names, rows = read(self._database, suspects.Selection(survey, site, property, rule))
        return pd.DataFrame(rows, columns=names)

    def accept(
        self,
        survey: str,
        site: str | None = None,
        *,
        reason: str,
        property: str | None = None,
        rule: str | None = None,
        ids: Sequence[int] | None = None,
        withdraw: bool = False,
        dry_run: bool = False,
    ) -> pd.DataFrame:
        """Accept findings of `check`, or `withdraw` their acceptance. Returns them, with the `revision` that did it."""
        selection = suspects.Selection(survey, site, property, rule, None if ids is None else [*map(int, ids)])
        decide = suspects.withdraw if withdraw else suspects.accept
        decision = decide(self._database, selection, reason, dry_run)
        return pd.DataFrame(decision.findings.rows, columns=decision.findings.names).assign(revision=decision.revision)

    def lineage(self, product: str) -> dict[str, Any]:
        """What NAME or NAME@VERSION was made from, as a tree of dictionaries with `type`, `name` and `inputs`."""
        return lineage(self._database, product_versions.find(self._database, product))

    def table(self, product: str) -> pd.DataFrame:
        """The rows of NAME or NAME@VERSION. A polygon map has a column `geometry` of shapely objects."""
        return read_tabular(self._database, product_versions.find(self._database, product)).frame

    def raster(self, product: str) -> Raster:
        """The cells of NAME or NAME@VERSION."""
        version = product_versions.find(self._database, product)
        stored = StoredRaster(self._database, version)
        return Raster(stored.read(stored.grid.whole), stored.grid, version.content.unit, str(version))

    def export(
        self,
        product: str,
        file: File,
        *,
        survey: str | None = None,
        property: str | None = None,
        depth: Sequence[float] | None = None,
        realisation: int | None = None,
        waiting: bool = False,
        lab: str | None = None,
        labels: str | None = None,
    ) -> None:
        """Write a product, or "sites", "horizons" or "observations", in the format that the file's extension names.

        With `property`, the observations are its values as jobs read them: derived, or averaged over `depth`. Of a
        job's realisations, `realisation` takes only the one with that number. "aqp", "iso28258" and "qgis" are
        as for `bis export`, and so is "aliquots" with `waiting`, `lab` and `labels`.
        """
        for_lab = ForLab(waiting, lab, labels)
        written = exports.export(self._database, product, Path(file), survey, property, depth, realisation, for_lab)
        for note in written.notes:
            warnings.warn(str(note), stacklevel=2)

    def publish(
        self,
        folder: File,
        *products: str,
        with_sites: bool = False,
        background: str | None = None,
        background_credit: str = "",
    ) -> list[str]:
        """Add products, or all those of jobs, to the page and catalogue in a folder. Returns the new versions."""
        from bis.reporting.public_site import Background
        from bis.reporting.publishing import publish

        behind = None if background is None else Background(background, background_credit)
        publication = publish(self._database, Path(folder), products, with_sites, behind)
        for note in publication.notes:
            warnings.warn(str(note), stacklevel=2)
        return publication.added

    def _load(self, kind: load_kinds.LoadKind, files: Sequence[File], /, **keywords: Any) -> Load:
        return load_files(self._database, kind, [Path(file) for file in files], options_of(kind, keywords))
