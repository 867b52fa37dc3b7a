"""Genotypes in zarr: VCF Zarr, as bio2zarr and sgkit write it, and our packed calls."""

from typing import Any

import zarr

from dask_ol2.data.packed import ENCODING, width_of
from dask_ol2.errors import DataError
from dask_ol2.genotypes.call_files import AlleleCalls, StoredCalls
from dask_ol2.genotypes.chromosomes import may_be_haploid
from dask_ol2.genotypes.cohort import Cohort, Samples
from dask_ol2.genotypes.matrix import Genotypes
from dask_ol2.genotypes.variants import LISTS, Haploids, Variants
from dask_ol2.storage import stores
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally

#: The member of a dataset that has each joined row's number among the samples, and its covariates.
BESIDE = "beside"


def cohort_in(node: stores.Node, location: Location) -> Cohort | None:
    if not isinstance(node, zarr.Group):
        return None
    mark = node.attrs.get(stores.MARK)
    if isinstance(mark, dict):
        return _stored(node, location, mark) if mark.get("matrix") == ENCODING else None
    if "vcf_zarr_version" in node.attrs:
        return _vcf(node, location)
    # sgkit leaves no such mark. Looking in every other group would cost a remote one requests.
    likely = "contigs" in node.attrs or "sgkit" in str(node.attrs.get("source"))
    likely = likely or ".vcz" in location.url.lower()
    return _vcf(node, location) if likely and "call_genotype" in node else None


def _array(group: zarr.Group, location: Location, name: str, ndim: int, length: int | None) -> Any:
    try:
        with location.reporting("open"):
            array: Any = group.get(name)
    except (ValueError, TypeError) as error:
        raise DataError(f"{location}/{name} is not a readable zarr array: {error}") from None
    if array is None:
        raise DataError(f"{location} has no {name}, so its genotypes cannot be read.")
    shape: Any = getattr(array, "shape", ())
    if len(shape) != ndim or length not in (None, shape[0]) or not all(shape):
        wanted = f"{ndim} dimension(s)" + (
            f", with {length:,} entries" if length else ", none empty"
        )
        raise DataError(f"{location}/{name} has the shape {shape}, but needs {wanted}.")
    stores.refuse_pickle(array)
    return stores.portable(array)


def _values(array: Any) -> Any:
    return stores.CheckedArray(array, Tally(), decode=False)[(slice(0, array.shape[0]),)]


def _texts(values: Any) -> list[str]:
    """A full stop is VCF's word for none."""
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v or "") for v in values)
    return ["" if text == "." else text for text in texts]


def _vcf(group: zarr.Group, location: Location) -> Cohort:
    def read(name: str, length: int | None, ndim: int = 1) -> Any:
        return _values(_array(group, location, name, ndim, length)).tolist()

    calls = _array(group, location, "call_genotype", 3, None)
    p, n, ploidy = calls.shape
    if ploidy > 2 or calls.dtype.kind != "i":
        raise DataError(
            f"{location}: its calls are {calls.dtype} with a ploidy of {ploidy}, but must be "
            "signed integers, and haploid or diploid."
        )
    contigs: Any = read("contig_id", None) if "contig_id" in group else group.attrs.get("contigs")
    contigs, places = _texts(contigs or ()), read("variant_contig", p)
    positions = read("variant_position", p)
    if set(map(type, places + positions)) != {int} or not 0 <= min(places) <= max(places) < len(
        contigs
    ):
        raise DataError(f"{location} is damaged: its variants' contigs or positions are not valid.")
    alleles = list(map(_texts, read("variant_allele", p, 2)))
    haploid = ploidy == 1 or any(may_be_haploid(contigs[k]) for k in set(places))
    variants = Variants(
        _texts(read("variant_id", p)) if "variant_id" in group else [""] * p,
        [contigs[k] for k in places],
        [max(0, position) for position in positions],
        [",".join(filter(None, each[1:])) for each in alleles],
        [each[0] for each in alleles],
        Haploids.DOUBLED if haploid else Haploids.AS_STORED,
    )
    samples = Samples([""] * n, _texts(read("sample_id", n)), [""] * n, [""] * n)
    file = AlleleCalls(n, p, calls, may_be_haploid=haploid)
    return Cohort(str(location), Genotypes([file], variants), samples)


def _stored(group: zarr.Group, location: Location, mark: dict[str, Any]) -> Cohort:
    stores.own_identifier(group)
    calls = _array(group, location, "X/calls", 2, None)
    p, n = calls.shape[0], _array(group, location, "X/sample_ids", 1, None).shape[0]

    def read(name: str, length: int) -> Any:
        return _values(_array(group, location, f"X/{name}", 1, length)).tolist()

    try:
        if calls.shape[1] != width_of(n) or calls.dtype != "uint8":
            raise ValueError("its calls do not fit its samples")
        variants = Variants.unpacked(mark | {name: read(f"variant_{name}", p) for name in LISTS})
    except DataError:
        raise
    except ValueError as error:
        raise DataError(f"{location} is damaged: {error}.") from None
    samples = Samples(*(list(map(str, read(f"sample_{name}", n))) for name in Samples._fields))
    joined = group if BESIDE in (mark.get("members") or ()) else None
    X = Genotypes([StoredCalls(n, p, calls)], variants)
    return Cohort(str(location), X, samples, group=joined)
