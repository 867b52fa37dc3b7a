"""One person gets one score, however a file spells and codes the variants."""

import os
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import (
    DataError,
    DataWarning,
    OrderedLasso,
    OrderedRidge,
    OrderedRidgeCV,
    convert,
    load_model,
    open_dataset,
    save_model,
)
from dask_ol2.genotypes.finding import find
from dask_ol2.genotypes.variants import Variants
from dask_ol2.storage.stores import MARK
from tests.genotypes.support import bed, drawn, imputed, listed, records, saved, table, trait

N = 41
pytestmark = pytest.mark.usefixtures("run")


def variants(text):
    """From `CHROM POS ID REF ALT`, with a bar between variants, and a full stop for unknown."""
    rows = ([cell.strip(".") for cell in row.split()] for row in text.split("|"))
    chromosomes, positions, ids, other, counted = map(list, zip(*rows, strict=True))
    return Variants(ids, chromosomes, list(map(int, positions)), counted, other)


def found(model, cohort):
    """For each variant its column, with s for swapped, f for flipped and a for ambiguous."""
    model, cohort = variants(model), variants(cohort)
    words = []
    for match in find(model, range(len(model)), cohort, [True] * len(cohort)):
        terms = (f"{term.column}{'s' * term.swapped}" for term in match.terms)
        words.append("+".join(terms) + "f" * match.flipped + "a" * match.ambiguous or "-")
    return " ".join(words)


@pytest.mark.parametrize(
    "spellings",
    [
        "1 chr1 Chr01 chromosome_1 1.0 NC_000001.11 CM000663.2",
        "X chrX x 0X 23 chr23 XY 25 PAR1 PAR2 NC_000023.10",
        "Y chrY 24 CM000686.2",
        "MT M chrM chrMT 26 NC_012920.1",
    ],
)
def test_every_spelling_of_a_chromosome_matches_every_other(spellings):
    for one in spellings.split():
        for other in spellings.split():
            assert found(f"{one} 700 . G A", f"2 700 . G A | {other} 700 . G A") == "1", other


def autosomes(count):
    return " | ".join(f"{k} 5 . C T" for k in range(1, count + 1))


@pytest.mark.parametrize(
    ("model", "cohort", "expected"),
    [
        # Cattle, sheep and zebrafish have autosomes where people have X, Y, XY and MT.
        ("25 7 . G A | 29 9 . G A", "23 7 . G A | 29 9 . G A", "- 1"),
        ("23 7 . G A | 29 9 . G A", "X 7 . G A", "- -"),
        ("25 7 . G A | 26 900000 . G A", "23 7 . G A", "- -"),
        ("25 9000000 . G A", "23 9000000 . G A", "-"),
        ("30 7 . G A | 23 7 . G A", f"X 7 . G A | {autosomes(29)}", "0 -"),
        ("20 7 . G A", f"X 7 . G A | {autosomes(19)}", "0"),
        ("30 7 rs1 G A", "X 7 rs1 G A", "0"),
        ("NC_037328.1 7 rs1 G A", "1 7 rs1 G A", "0"),
        ("2 7 rs1 G A", "1 7 rs1 G A", "-"),
        # An insertion is not the deletion at its site, unless something says that it is.
        ("1 7 rs1 C CAG", "1 7 rs2 CAG C", "-"),
        ("1 7 . C CAG", "1 7 . CAG C", "-"),
        ("1 7 1:7 C CAG", "1 7 1:7 CAG C", "-"),
        ("1 7 rs1 C CAG", "1 7 rs1 CAG C", "0s"),
        ("1 7 rs1 C CAG | 1 7 rs1 CAG C", "1 7 rs1 CAG C", "- 0"),
        ("1 7 . C CAG | 1 7 . CAG C", "1 7 . CAG C | 1 7 . C CAG", "1 0"),
        ("1 7 . C CAG | 1 9 . G A", "1 7 . CAG C | 1 9 . A G", "0s 1s"),
        # Strands.
        ("1 7 a G A | 1 8 b G T", "1 7 a C T | 1 8 b A C", "0f 1sf"),
        ("1 7 a G A | 1 8 b A T", "1 7 a G A | 1 8 b T A", "0 1sa"),
        ("1 7 a G A | 1 8 b A T", "1 7 a C T | 1 8 b T A", "0f 1fa"),
        ("1 7 a G A | 1 8 b G A | 1 9 c C G", "1 7 a C T | 1 8 b G A | 1 9 c C G", "0f 1 2a"),
        ("1 7 a G A", "1 7 a G T", "-"),
        # A .raw file names one allele.
        (". 0 a . A | . 0 b . C", ". 0 a . T | . 0 b . G", "0fa 1fa"),
        (". 0 a . A | . 0 b . C | . 0 c . A", ". 0 a . A | . 0 b . C | . 0 c . T", "0 1 2sa"),
        ("1 7 a G A | 1 8 b G A", ". 0 a . T | . 0 b . C", "0f 1sf"),
        ("1 7 a G A | 1 8 b G A", ". 0 a . T | . 0 b . A", "- 1"),
        # Several alleles, in one record or in several.
        ("1 7 . G A,T", "1 7 . G T,A", "0"),
        ("1 7 rs1 G A,T", "1 9 rs1 T G | 1 9 rs1 G A", "1+0s"),
        ("1 7 rs1 G A,T", ". 0 rs1 . G", "0s"),
    ],
)
def test_a_variant_is_found_only_where_it_is(model, cohort, expected):
    assert found(model, cohort) == expected


def fitted(path, y):
    return OrderedRidge(0.01).fit(open_dataset(path).X, y)


def predicted(model, path):
    return np.asarray(model.predict(open_dataset(path).X))


def haploid_cohort():
    """Men, who are the even samples, have one X. Everyone has one MT."""
    lines = ["1 100 a G A", "X 5000000 b G A", "MT 100 c G A"]
    calls = np.random.default_rng(0).integers(0, 2, (3, N, 2))
    calls[1, ::2, 1] = calls[2, :, 1] = -2
    single = calls.clip(0).sum(axis=2).T
    doubled = single * np.where(calls[..., 1] == -2, 2, 1).T
    records("c.vcz", lines, calls), listed("c.bed", lines, doubled)
    return single, doubled


def test_a_haploid_call_counts_twice_in_every_file():
    _, doubled = haploid_cohort()
    convert("c.vcz", "c.zarr")
    save_model(fitted("c.vcz", doubled @ [1.0, 2, 3]), "m")
    model = load_model("m")
    for path in "c.bed", "c.vcz", "c.zarr":
        assert_array_equal(open_dataset(path).X, doubled)
        assert_allclose(predicted(model, path), doubled @ model.coef_ + model.intercept_)
    records("one.vcz", ["1 5 a G A"], [[[0], [1], [-1]]])
    assert_array_equal(open_dataset("one.vcz").X, [[0], [2], [1]])
    assert model._variants.version == 3
    assert fitted("c.bed", doubled[:, 0])._variants.version == 2


def test_what_was_stored_without_a_coding_keeps_the_one_it_had():
    single, doubled = haploid_cohort()
    model = fitted("c.bed", doubled @ [1.0, 2, 3])
    del vars(model._variants.variants)["haploids"]
    save_model(model := pickle.loads(pickle.dumps(model)), "m")
    for each in model, load_model("m"):
        for path, counts in ("c.vcz", single), ("c.bed", doubled):
            with pytest.warns(DataWarning, match="2 of the model's variants may have haploid"):
                assert_allclose(predicted(each, path), counts @ model.coef_ + model.intercept_)
    convert(bed("old.bed", single[:, :1].astype(float), 50), "old.zarr")
    attributes = zarr.open_group("old.zarr").attrs
    attributes[MARK] = {k: v for k, v in attributes[MARK].items() if k != "haploids"}
    assert_array_equal(open_dataset(["old.zarr", "c.vcz"]).X, np.c_[single[:, 0], single])


def test_an_allele_is_counted_alone_or_summed_as_the_model_had_it():
    calls = np.random.default_rng(1).integers(0, 3, (2, N, 2))
    calls[0, 3] = -1
    counts = np.stack([(calls[k] == allele).sum(1) for k in (0, 1) for allele in (1, 2)], 1) * 1.0
    counts[3, :2] = np.nan
    records("joined.vcz", ["1 7 . G A,T", "1 9 . CAG C,CAGAG"], calls)
    lines = ["1 7 . G A", "1 7 . G T", "1 9 . CAG C", "1 9 . C CAG"]
    listed("split.bed", lines, counts)
    y = imputed(counts) @ [1.0, -2, 3, 5]
    for path, X in ("split.bed", counts), ("joined.vcz", counts[:, ::2] + counts[:, 1::2]):
        model = fitted(path, y)
        for other in "split.bed", "joined.vcz":
            assert_allclose(predicted(model, other), imputed(X) @ model.coef_ + model.intercept_)
    convert("joined.vcz", "summed.zarr")
    with pytest.raises(DataError, match="lack 4 of the 4 .* there with other alleles"):
        predicted(fitted("split.bed", y), "summed.zarr")


def test_the_opposite_strand_gives_the_same_scores_and_is_counted(run):
    counts = np.random.default_rng(2).integers(0, 3, (N, 3))
    listed("a.bed", ["1 1 a G A", "1 2 b C A", "1 3 c A T"], counts)
    model = fitted("a.bed", counts @ [1.0, 2, 3])
    expected = counts @ model.coef_ + model.intercept_
    listed("all.bed", ["1 1 a C T", "1 2 b G T", "1 3 c T A"], counts)
    listed("one.bed", ["1 1 a C T", "1 2 b C A", "1 3 c A T"], counts)
    for path, verdict in ("all.bed", "They are flipped"), ("one.bed", "though 1 others had to"):
        with pytest.warns(DataWarning, match=f"1 variant.* fit either strand.*c at 1:3.*{verdict}"):
            assert_allclose(predicted(model, path), expected)
    save_model(model, "m")
    assert "by strand, 3 flipped and 1 ambiguous" in run("predict m all.bed -o p.csv").stdout
    with warnings.catch_warnings(action="ignore"):
        assert model._matched(open_dataset("one.bed").X)[1] == (3, 3, 0, 0, 1, 1)


@pytest.mark.parametrize("model", [OrderedLasso(0.01), OrderedRidgeCV(cv=2)])
def test_a_missing_call_counts_at_prediction_as_it_did_in_the_fit(model):
    counts = drawn(N, 16, gaps=0.2)
    X, weights = open_dataset(bed("c.bed", counts)).X, np.arange(N) % 3 * 1.0
    save_model(model.fit(X, trait(counts), sample_weight=weights), "m")
    for each in model, load_model("m"):
        assert_allclose(each.predict(X), imputed(counts) @ model.coef_ + model.intercept_)
    counts = imputed(counts)
    counts[:, 4] = np.average(counts[:, 4], weights=weights)
    lines = Path("c.bim").read_text().replace("rs4\t", "gone\t").replace("\t500\t", "\t501\t")
    Path("c.bim").write_text(lines)
    with pytest.warns(DataWarning, match="lack 1 of"):
        assert_allclose(predicted(model, "c.bed"), counts @ model.coef_ + model.intercept_)


@pytest.mark.parametrize("has_variants", [True, False])
def test_a_set_that_is_replaced_before_its_predictions_are_computed_is_refused(has_variants):
    counts = drawn(N, 16)
    X = open_dataset(bed("c.bed", counts)).X
    lazy = OrderedLasso(0.01).fit(X if has_variants else imputed(counts), trait(counts)).predict(X)
    bed("c.bed", drawn(N, 16, seed=1))
    os.utime("c.bed", (0, 1))
    for values in lazy, X:
        with pytest.raises(DataError, match="changed while"):
            np.asarray(values)


def test_a_raw_file_needs_no_target_to_be_predicted(run):
    counts = np.random.default_rng(3).integers(0, 3, (N, 2))
    bed("c.bed", counts * 1.0), saved("y.txt", table(N, y=counts @ [1.0, 2.5]))
    run("fit c.bed --target-file y.txt --target y --alpha 0.01 -o m")
    pedigree = {"PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": -9}
    saved("c.raw", table(N, **pedigree, rs0_A=counts[:, 0], rs1_A=counts[:, 1]))
    assert run("predict m c.raw").stdout == run("predict m c.bed").stdout
