"""Writing a cohort as a dataset, at two bits a call."""

import numpy as np

from dask_ol2 import progress as reporting
from dask_ol2.data import tiling
from dask_ol2.data.inputs import MATRIX, TARGET, as_source, load
from dask_ol2.data.packed import ENCODING, width_of
from dask_ol2.data.sources.base import BLOCK_BYTES, whole
from dask_ol2.datasets.dataset import Dataset, read_text, targets_of
from dask_ol2.datasets.staging import Draft
from dask_ol2.datasets.writer import VECTOR_CHUNK, Appender, write_targets, write_text, write_vector
from dask_ol2.errors import DataError
from dask_ol2.genotypes.cohort import Cohort
from dask_ol2.genotypes.matrix import CHUNK_BYTES
from dask_ol2.genotypes.zarr_cohorts import BESIDE
from dask_ol2.storage.tally import Tally


def write_cohort(draft: Draft, cohort: Cohort, beside: Dataset | None) -> None:
    """Write all the cohort's samples. `beside` has the target and covariates joined to some."""
    source, (n, p), tally = cohort.X, cohort.X.shape, Tally()
    if not source.packed:
        raise DataError(
            f"{cohort.name} has dosages, and a stored cohort holds only hard calls. Use the set as "
            "it is, or round them: plink2 --pfile PREFIX --make-pgen erase-dosage --out NEW."
        )
    draft.subgroup("X", {"encoding-type": ENCODING, "shape": [n, p]})
    chunks = min(p, max(1, CHUNK_BYTES // width_of(n))), width_of(n)
    calls = Appender(draft.array("X/calls", (p, width_of(n)), chunks, np.uint8))
    spans = tiling.bands(source, 1, max(BLOCK_BYTES, source.band_bytes(1))).spans()
    reporting.stage("Writing", p, "variant")
    for block in source.readers([whole(source)])[0].blocks(spans, tally, 1):
        calls.append(block.codes)
        reporting.advance(block.shape[1])
    calls.close()
    source.check_unchanged()
    tally.warn_of_absent_chunks()
    for name, values in cohort.variants.lists().items():
        if name == "positions":
            draft.array("X/variant_positions", (p,), (min(p, VECTOR_CHUNK),), np.int64)[:] = values
        else:
            write_text(draft, f"X/variant_{name}", values)
    for name, values in cohort.samples._asdict().items():
        write_text(draft, f"X/sample_{name}", values)
    draft.details.update(format=2, matrix=ENCODING, haploids=cohort.variants.haploids.value)
    if beside is not None:
        _write_beside(draft, beside)


def _write_beside(draft: Draft, beside: Dataset) -> None:
    rows = min(beside.shape[0], VECTOR_CHUNK)
    array = draft.array(BESIDE, beside.shape, (rows, beside.shape[1]), np.float64)
    array[:] = load(as_source(beside.X, MATRIX), Tally())
    write_text(draft, "feature_names", beside.feature_names or ())
    if beside.row_labels is not None:
        write_text(draft, "row_labels", read_text(beside.row_labels))
    for mark, labels in beside._marks.items():
        write_text(draft, mark, read_text(labels))
    vectors = {"y": beside.y, "sample_weight": beside.sample_weight, "offset": beside.offset}
    for name, values in (vectors | {"feature_means": beside._means}).items():
        if name == "y" and beside.target_names:
            write_targets(draft, targets_of(beside))
        elif values is not None:
            write_vector(draft, name, as_source(values, TARGET, 1))
    if beside.sample_weight is not None or beside.offset is not None:
        draft.details["format"] = 3  # a reader of format 2 would not keep them
    facts = {"classes": beside.classes, "target_name": beside.target_name}
    draft.details.update(facts, preparation=beside._preparation.packed())
    draft.details["format"] = max(draft.details["format"], beside._preparation.dataset_version)
