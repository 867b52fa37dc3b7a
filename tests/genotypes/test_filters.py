"""Filters, and what else a cohort's second files can hold."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dask_ol2 import OrderedElasticNet, OrderedPoissonRegressor, load_model, open_dataset
from tests.cli.conftest import run  # noqa: F401
from tests.genotypes.support import about, bed, drawn, imputed, trait, vcz

COUNTS = drawn(50, 40, gaps=0.08)
Y = trait(COUNTS)
FILES = {
    "keep.txt": "#FID IID\n"
    + "".join(f"f{k // 2}\ts{k}\n" for k in range(3, 50))
    + "f0 s1 more\nx y\n",
    "remove.txt": "f5 s10\r\nf0 s20\r\ns30\r\nf20 s41\r\n",
    "extract.txt": " ".join(f"rs{k}" for k in range(35)) + "\nrs99\n",
    "exclude.txt": "rs7\nrs21\n",
}
FILTERS = " ".join(f"--{name[:-4]} {name}" for name in FILES) + " --maf 0.25 --geno 0.1"


@pytest.fixture
def cohort(run):  # noqa: F811
    bed("c.bed", COUNTS, pheno=Y)
    for name, text in FILES.items():
        Path(name).write_bytes(text.encode())
    return run


def expected(rows, columns=range(40), maf=0.25, geno=0.1):
    counts = COUNTS[rows]
    gaps, mean = np.isnan(counts).mean(axis=0), imputed(counts).mean(axis=0) / 2
    return [k for k in columns if gaps[k] <= geno and min(mean[k], 1 - mean[k]) >= maf - 1e-12]


ROWS = [k for k in (1, *range(3, 50)) if k not in (10, 41)]
COLUMNS = expected(ROWS, [k for k in range(35) if k not in (7, 21)])


def test_a_fit_is_that_of_a_copy_with_just_those(cohort):
    assert 5 < len(COLUMNS) < 25
    X = imputed(COUNTS[np.ix_(ROWS, COLUMNS)])
    cohort(f"fit c.bed {FILTERS} --alpha 0.05 --tol 1e-12 -o m")
    model = load_model("m")
    assert list(model.feature_names_in_) == [f"rs{k}" for k in COLUMNS]
    assert_allclose(
        model.coef_, OrderedElasticNet(0.05, tol=1e-12).fit(X, Y[ROWS]).coef_, atol=1e-5
    )
    cohort("predict m c.bed --keep keep.txt --remove remove.txt -o p.csv")
    assert_allclose(pd.read_csv("p.csv").prediction, X @ model.coef_ + model.intercept_)


@pytest.mark.parametrize(
    "kept", ['"FID","IID"\n"f0","s1"\n,\n"f2","s4"\n', "IID,FID\ns1,f0\ns4,f2\n"]
)
def test_lists_may_be_saved_as_csv(cohort, kept):
    Path("keep.csv").write_text(kept)
    Path("extract.csv").write_text("rs5;0.01\nrs9;0.02\n")
    cohort("convert c.bed few.zarr --keep keep.csv --extract extract.csv")
    assert_allclose(np.asarray(open_dataset("few.zarr").X), imputed(COUNTS[np.ix_([1, 4], [5, 9])]))


@pytest.mark.slow
def test_workers_read_them_in_place_from_several_files(cohort):
    bed("a.bed", COUNTS[:, :2], pheno=Y), bed("b.bed", COUNTS[:, 2:], 2, pheno=Y)
    cohort(f"fit c.bed {FILTERS} --alpha 0.05 --tol 1e-12 -o here")
    cohort(f"fit a.bed b.bed {FILTERS} --alpha 0.05 --tol 1e-12 --workers 1 -o there")
    assert_allclose(load_model("there").coef_, load_model("here").coef_, atol=1e-5)


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
@pytest.mark.parametrize("filters", [FILTERS, "--maf 0.3", "--geno 0.06", "--remove remove.txt"])
def test_they_keep_what_plink2_keeps(cohort, filters):
    line = f"plink2 --bfile c {filters} --make-bed --out copy"
    subprocess.run(line.split(), check=True, capture_output=True)
    cohort(f"convert c.bed ours.zarr {filters}")
    found, copy = open_dataset("ours.zarr"), open_dataset("copy.bed")
    assert found.feature_names == copy.feature_names
    assert list(found.row_labels[:]) == list(copy.row_labels[:])
    assert_allclose(np.asarray(found.X), np.asarray(copy.X))


def test_frequencies_are_those_of_the_samples_that_take_part(cohort):
    pd.DataFrame({"IID": about(COUNTS)["iid"], "y": Y})[:20].to_csv("y.csv", index=False)
    vcz("c.vcz", COUNTS)
    cohort("convert c.bed c.zarr --target-file y.csv")
    for data in "c.bed --target-file y.csv", "c.vcz --target-file y.csv", "c.zarr":
        cohort(f"fit {data} --maf 0.25 --geno 0.1 --alpha 1 -o m --force")
        names = [f"rs{k}" for k in expected(range(20))]
        assert list(load_model("m").feature_names_in_) == names


def test_a_checkpoint_knows_the_filters(cohort):
    cohort("fit c.bed --alpha 1 --checkpoint saved --exclude exclude.txt")
    Path("exclude.txt").write_text("rs8 rs21")
    assert "another fit" in cohort.error(
        "fit c.bed --alpha 1 --checkpoint saved --exclude exclude.txt"
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--keep exclude.txt", "names none of them. Each needs a line such as 'f0 s0'"),
        ("--extract exclude.txt --exclude extract.txt", "--exclude leaves none of its 2 variants"),
        ("--geno 0 --maf 0.5", "leaves none of its"),
        ("--keep absent.txt", "absent.txt does not exist"),
        ("--keep keep.txt -o keep.txt --force", "would change the input"),
        ("--covariate rs0 --maf 0.1", "leave out the variant 'rs0', which is a covariate"),
    ],
)
def test_a_filter_that_leaves_nothing_is_named(cohort, flags, message):
    assert message in cohort.error(f"fit c.bed --alpha 1 {flags}")


def test_a_table_takes_no_filter_and_a_list_that_removes_nothing_is_told_of(cohort):
    Path("t.csv").write_text("a,y\n1,2\n3,5\n")
    assert "--maf" in cohort.error("fit t.csv --target y --maf 0.1")
    assert "names none" in cohort("fit c.bed --alpha 1 --quiet --remove exclude.txt").stderr


def test_weights_offsets_ranges_and_variants_as_covariates(cohort):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(50, 4)), columns=["PC1", "PC2", "PC3", "years"])
    frame = frame.assign(IID=about(COUNTS)["iid"], w=rng.uniform(size=50), y=rng.poisson(3, 50))
    frame[::-1].to_csv("p.csv", index=False)
    files = "--target-file p.csv --target y --covariate-file p.csv"
    reading = f"{files} --covariate PC1-PC2,rs9 --weight w --offset years"
    X = np.c_[imputed(COUNTS), frame.PC1, frame.PC2]
    plain = OrderedPoissonRegressor(0.05, unpenalized=[9, 40, 41], tol=1e-12)
    plain.fit(X, frame.y, frame.w, frame.years)
    cohort(f"convert c.bed c.zarr {reading}")
    for data in "c.zarr", f"c.bed {reading}":
        facts = cohort.json(f"fit {data} --loss poisson --alpha 0.05 --tol 1e-12 -o m --force")
        assert facts["covariates"] == ["rs9", "PC1", "PC2"]
        assert_allclose(load_model("m").coef_, plain.coef_, atol=1e-4)
    cohort(f"predict m c.bed {files} -o out.csv")
    assert_allclose(pd.read_csv("out.csv").prediction, plain.predict(X, frame.years), rtol=1e-3)
