"""A whole job in one zip file for a client: its rasters with their styles, a workbook, a GeoPackage and the report."""

import tempfile
import zipfile
from pathlib import Path

import pandas as pd

from bis import progress
from bis.errors import BisError
from bis.formats.gis.qgis import style_file
from bis.formats.tables.table_writing import layer_name, without_shapes, write_workbook
from bis.reporting.main_products import Products, title_of
from bis.reporting.product_files import write_product
from bis.reporting.public_layers import has_positions
from bis.reporting.qgis_project import style_of
from bis.reporting.report import report_page
from bis.soil.credits import Credit, in_full
from bis.store.database import Database
from bis.store.field.survey_records import product_credits
from bis.store.jobs import run_records
from bis.store.products import product_versions
from bis.store.products.tabular import read_tabular


def write_job_archive(database: Database, reference: str, path: Path) -> str:
    """Write JOB or JOB@VERSION, and say which version that was. Realisations are not stored, and are left out."""
    if "/" in reference:
        raise BisError("A .zip file holds a whole job.", f"Name the job, {reference.partition('/')[0]}.")
    with database.transaction(snapshot=True), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        run, folder = run_records.find_run(database, reference), Path(scratch)
        products = {
            name: version.expect(version.content.kind)
            for name, version in product_versions.products_of_run(database, run.run).items()
            if "realisations_of" not in version.content.details.get("facts", ())
        }
        stem, places = layer_name(run.job), {}
        for name, version in progress.track(products.items(), "Exporting", len(products)):
            if version.content.kind == "raster":
                raster = folder / f"{stem}_{layer_name(name)}.tif"
                write_product(database, version, raster)
                raster.with_suffix(".qml").write_bytes(style_file(style_of(database, version, "raster", str)))
                places[name] = raster.name
            elif version.content.kind == "map" or has_positions(version):
                write_product(database, version, folder / f"{stem}.gpkg")
                places[name] = f"this workbook, and {stem}.gpkg"
        credits = product_credits(database, str(next(iter(products.values()))))
        _write_tables(database, products, places, credits, folder / f"{stem}.xlsx")
        (folder / f"{stem}.html").write_text(report_page(database, [reference]), encoding="utf-8")
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in sorted(folder.iterdir()):
                archive.write(file, file.name, zipfile.ZIP_STORED if file.suffix == ".tif" else None)
    return f"{run.job}@{run.version}"


def _write_tables(
    database: Database, products: Products, places: dict[str, str], credits: list[Credit], path: Path
) -> None:
    """One workbook. Its first sheet says what each product is and where it lies, and its last ones give the units."""
    contents = [
        (name, title_of(version), version.content.unit, places.get(name, "this workbook"))
        for name, version in products.items()
    ]
    sheets = {"What is here": pd.DataFrame(contents, columns=["product", "what it is", "unit", "where"])}
    units = []
    for name, version in products.items():
        if version.content.kind != "raster":
            table = read_tabular(database, version)
            sheets[name] = without_shapes(table.frame)
            units += [(name, column, unit) for column, unit in table.units.items()]
    if units:
        sheets["Units of the columns"] = pd.DataFrame(units, columns=["sheet", "column", "unit"])
    if credits:
        sheets["Whose data"] = pd.DataFrame([vars(credit) for credit in credits])
    write_workbook(sheets, path, about=in_full(credits))
