"""One cohort, from one file of any kind or from several."""

from collections.abc import Sequence
from itertools import combinations

from dask_ol2.errors import DataError
from dask_ol2.genotypes import plink
from dask_ol2.genotypes.cohort import Cohort, side_by_side
from dask_ol2.genotypes.zarr_cohorts import cohort_in
from dask_ol2.storage import stores
from dask_ol2.storage.location import Location
from dask_ol2.storage.probing import is_zip, kind_of, zipped_root


def _one(location: Location) -> Cohort:
    if plink.members(location):
        return plink.open_set(location)
    root = zipped_root(location) if is_zip(location) else None
    is_store = root or kind_of(location) != "file"
    if is_store and (cohort := cohort_in(stores.open_node(root or location), location)):
        return cohort
    raise DataError(
        f"{location} is neither a PLINK set nor a zarr store of genotypes, as the first file is."
    )


def open_cohort(locations: Sequence[Location]) -> Cohort:
    mains = [(plink.members(location) or [location])[0] for location in locations]
    for first, second in combinations(mains, 2):
        if first.url == second.url:
            raise DataError(f"{first} is given twice.")
    return side_by_side(list(map(_one, locations)))
