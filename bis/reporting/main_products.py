"""Which of a job's products are its answer, and what they are called for a reader."""

from bis.methods.pipeline.depth_series import suffix_of
from bis.store.jobs.run_records import RunRecord
from bis.store.products.product_versions import Version

Products = dict[str, Version]
"""The products of one run, by their names within the job."""


def main_maps(products: Products) -> list[Version]:
    """The maps that are a job's answer: one for each depth range or property. Other jobs have none."""
    return [version for version in products.values() if _is_main_map(version)]


def _is_main_map(version: Version) -> bool:
    details = version.content.details
    if "settled" not in details:  # only the layers of the methods that make maps have that
        return False
    if version.layer in ("mean", "class"):
        return True
    return bool(details["uncertainty"]) and version.content.subject.statistic not in ("p50", "prediction")


def main_product(products: Products) -> Version:
    """The one product that best stands for a job."""
    usual = [products[name] for name in ("mean", "table", "predictions", "points") if name in products]
    return [*main_maps(products), *usual, *products.values()][0]


def title_of(version: Version) -> str:
    """A product's description for a reader, such as 'peat thickness, predicted mean'."""
    return str(version.content.details.get("description") or version.name).replace("_", " ")


def property_in_words(version: Version) -> str:
    """What a map is of, such as 'peat thickness'. Where that is not known, its title stands in."""
    name = version.content.subject.property
    return name.replace("_", " ") if name else title_of(version)


def metric_prefix(run: RunRecord, version: Version) -> str:
    """What the names of a product's metrics start with. In a job of several depth ranges, that is its range."""
    depth_cm = version.content.subject.depth_cm
    return f"{suffix_of(depth_cm)}." if depth_cm and run.parameters.get("depths") else ""
