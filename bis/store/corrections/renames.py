"""Renaming, merging and deleting surveys and products, and finding what still knows them by their old names."""

from bis.errors import BisError, listing
from bis.messages import AddOption, WithCommand
from bis.store.corrections.row_edits import editing
from bis.store.corrections.selections import Selection
from bis.store.database import Database
from bis.store.field.field_records import check_surveys
from bis.store.products import product_versions
from bis.store.products.tabular import read_tabular


def delete_survey(database: Database, survey: str) -> None:
    """Delete a survey that has no sites left, with its design."""
    database.execute("DELETE FROM bis.stratum WHERE survey_id = bis.named_id('survey', %s)", [survey])
    database.execute("DELETE FROM bis.survey WHERE name = %s", [survey])


def rename_survey(database: Database, old: str, new: str) -> None:
    """Give a survey a name that no other has."""
    check_surveys(database, [old])
    if database.value("SELECT count(*) FROM bis.survey WHERE name = %s", [new]):
        raise BisError(
            f"There is a survey {new} already.",
            "Choose another name, or " + AddOption("merge", True) + " to make the two one.",
        )
    database.execute("UPDATE bis.survey SET name = %s WHERE name = %s", [new, old])


def merge_surveys(database: Database, old: str, new: str) -> None:
    """Move the sites of the survey `old` into `new`. Surveys with a sampling design are refused."""
    check_surveys(database, [old, new])
    query = """
        SELECT name
        FROM bis.survey v
        WHERE name IN (%s, %s) AND EXISTS (SELECT FROM bis.stratum WHERE survey_id = v.id)"""
    if designed := database.value(query, [old, new]):
        raise BisError(
            f"The survey {designed} has a sampling design, whose weights would be wrong for the merged sites.",
            "Keep the surveys apart; a job can read both, and report.combined joins their estimates.",
        )
    query = """
        SELECT site FROM report.site WHERE survey = %s
        INTERSECT SELECT site FROM report.site WHERE survey = %s
        ORDER BY site"""
    if shared_ids := database.column(query, [old, new]):
        raise BisError(f"Both surveys use the ids {listing(shared_ids)}.", "Rename those sites in one of them first.")
    query = """
        SELECT aliquot FROM report.aliquot WHERE survey = %s
        INTERSECT SELECT aliquot FROM report.aliquot WHERE survey = %s
        ORDER BY aliquot"""
    if shared_numbers := database.column(query, [old, new]):
        renumbering = WithCommand("set", old, aliquot=shared_numbers[0], new_aliquot="NUMBER")
        raise BisError(
            f"Both surveys use the sample numbers {listing(shared_numbers)}, so a lab's results could be of either.",
            "Give those of one survey other numbers first, " + renumbering + " or in report.aliquot.",
        )
    with editing(database, []) as edits:
        edits.move_sites(old, new)
    delete_survey(database, old)


def rename_product(database: Database, old: str, new: str) -> None:
    """Give all the versions of a loaded product a name that no other has had."""
    if "/" in old or "@" in old:
        raise BisError(
            f"Only a loaded product can be renamed, with all its versions, and '{old}' is not one.",
            "The products of a job take its name, so change the name in the job's file and run it.",
        )
    product_versions.check_name(new, "product")
    query = "SELECT id FROM bis.product_version WHERE name = %s ORDER BY id"
    versions = database.column(query, [old])
    if not versions:
        product_versions.find(database, old)  # which refuses, and says what became of the name
    if database.column(query, [new]):
        raise BisError(f"There are versions of a product {new} already.", "Choose another name.")
    database.execute(
        "INSERT INTO bis.product_rename (old_name, new_name, version_ids) VALUES (%s, %s, %s)", [old, new, versions]
    )


def jobs_naming(database: Database, what: str, name: str) -> list[str]:
    """The jobs whose latest version read a survey or a product, as `what` says, by this name."""
    query = """
        SELECT DISTINCT job.name
        FROM bis.job
        JOIN bis.run ON run.job_id = job.id AND run.version = (SELECT max(version) FROM bis.run WHERE job_id = job.id)
        JOIN bis.run_input ON run_id = run.id
        WHERE NOT is_retired
          AND CASE %(what)s WHEN 'survey' THEN request->'surveys' ? %(name)s
                            ELSE split_part(request->>'product', '@', 1) = %(name)s END
        ORDER BY job.name"""
    return database.column(query, {"what": what, "name": name})


def spectra_of(database: Database, selection: Selection) -> list[str]:
    """The loaded sets of spectra that have scans of a survey or a site. They know it by its name and depths."""
    names = []
    for name in database.column("SELECT name FROM bis.latest_version WHERE kind = 'spectra' ORDER BY name"):
        scans = read_tabular(database, product_versions.find(database, name)).frame
        if "site" not in scans:
            continue
        scanned_sites = set(scans.site[scans.survey == selection.survey])
        if scanned_sites and (selection.site is None or selection.site in scanned_sites):
            names.append(name)
    return names
