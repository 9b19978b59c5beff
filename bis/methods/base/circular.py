"""A map that was made from a job's own points knows their values, and so cannot help to predict or to test them."""

from collections.abc import Iterable

from bis.errors import BisError, counted
from bis.store.jobs.inputs import Inputs


def refuse_circular(inputs: Inputs, rasters: Iterable[str]) -> None:
    """Refuse a raster that was made from values that the job has read."""
    for name in rasters:
        if shared := inputs.shared_sites(name):
            raise BisError(
                f"'{name}' was made from the same values at {counted(shared, 'site')} of this job. It already holds "
                "them, so the job would state too small an error.",
                "Use the rasters that it was made from in its place, or keep its points out of this job with surveys "
                "or years.",
            )
