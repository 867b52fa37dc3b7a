"""Cohorts that bed-reader and zarr write, so that no code under test makes its own input."""

from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from bed_reader import to_bed


def drawn(n, p, seed=0, gaps=0.05):
    """Counts, with NaN for a missing call. Neighbours are linked, and the first three are odd."""
    rng = np.random.default_rng(seed)
    latent = rng.normal(size=(2, n, p // 4 + 1)).repeat(4, 2)[..., :p] + rng.normal(size=(2, n, p))
    counts = (latent < rng.uniform(-1.5, 0.5, p)).sum(axis=0).astype(float)
    counts[:, :3] = [2, 0, np.nan][:p]
    counts[rng.random((n, p)) < gaps] = np.nan
    return counts


def imputed(counts, means=None):
    if means is None:
        means = np.nansum(counts, axis=0) / np.maximum((~np.isnan(counts)).sum(axis=0), 1)
    return np.where(np.isnan(counts), means, counts)


def trait(counts, seed=0):
    noise = np.random.default_rng(seed).normal(size=len(counts))
    return imputed(counts)[:, [4, 9, 13]] @ [1.5, -1.0, 1.0] + noise


def about(counts, first=0):
    (n, p), numbers = counts.shape, np.arange(counts.shape[1]) + first
    return {
        "fid": [f"f{k // 2}" for k in range(n)],
        "iid": [f"s{k}" for k in range(n)],
        "sex": 1 + np.arange(n) % 2,
        "pheno": ["-9"] * n,
        "sid": [f"rs{k}" for k in numbers],
        "chromosome": (1 + numbers // 10).astype(str),
        "bp_position": 100 * (1 + numbers),
        "allele_1": ["A"] * p,
        "allele_2": ["G"] * p,
    }


def bed(path, counts, first=0, **properties):
    if "pheno" in properties:
        properties["pheno"] = list(map(str, properties["pheno"]))
    to_bed(path, np.ascontiguousarray(counts), about(counts, first) | properties)
    return Path(path)


def vcz(path, counts, chunks=(7, 6), zarr_format=3):
    """With the same samples and variants as `bed`."""
    facts, calls = about(counts), np.stack([counts.T == 2, counts.T >= 1], 2).astype(np.int8)
    calls[np.isnan(counts.T)] = -1
    contigs, places = np.unique(facts["chromosome"], return_inverse=True)
    group = zarr.create_group(path, zarr_format=zarr_format, attributes={"vcf_zarr_version": "0.4"})
    config = {"write_empty_chunks": True}
    group.create_array("call_genotype", data=calls, chunks=(*chunks, 2), config=config)
    group.create_array("variant_contig", data=places, config=config)
    group.create_array("variant_position", data=facts["bp_position"])
    for name, values in {
        "contig_id": np.char.add("chr", contigs),
        "sample_id": facts["iid"],
        "variant_id": facts["sid"],
        "variant_allele": np.c_[facts["allele_2"], facts["allele_1"]],
    }.items():
        group.create_array(name, shape=np.shape(values), dtype=str)[:] = np.array(values, object)
    return Path(path)


def records(path, lines, calls, chunk=3):
    """VCF Zarr from lines of `CHROM POS ID REF ALT`, and allele numbers by variant and sample."""
    chromosomes, positions, ids, references, alternates = zip(*map(str.split, lines), strict=True)
    contigs, places = np.unique(chromosomes, return_inverse=True)
    alleles = [
        [*f"{a},{b}".split(","), "", ""][:4] for a, b in zip(references, alternates, strict=True)
    ]
    group = zarr.create_group(path, attributes={"vcf_zarr_version": "0.4"})
    config, calls = {"write_empty_chunks": True}, np.array(calls, np.int8)
    group.create_array("call_genotype", data=calls, chunks=(chunk, 30, 2), config=config)
    group.create_array("variant_contig", data=places, config=config)
    group.create_array("variant_position", data=np.array(positions, int))
    for name, values in {
        "contig_id": contigs,
        "sample_id": [f"s{k}" for k in range(calls.shape[1])],
        "variant_id": ids,
        "variant_allele": alleles,
    }.items():
        group.create_array(name, shape=np.shape(values), dtype=str)[:] = np.array(values, object)
    return Path(path)


def listed(path, lines, counts, **properties):
    """A PLINK set from lines of `CHROM POS ID REF ALT`, and counts of ALT."""
    names = "chromosome", "bp_position", "sid", "allele_2", "allele_1"
    columns = dict(zip(names, map(list, zip(*map(str.split, lines), strict=True)), strict=True))
    columns["bp_position"] = list(map(int, columns["bp_position"]))
    return bed(path, np.array(counts, float), **columns, **properties)


def table(n, **columns):
    facts = about(np.empty((n, 1)))
    return pd.DataFrame({"FID": facts["fid"], "IID": facts["iid"], **columns})


def saved(path, frame, **how):
    frame.to_csv(path, **{"sep": " ", "index": False, "na_rep": "NA"} | how)
    return path
