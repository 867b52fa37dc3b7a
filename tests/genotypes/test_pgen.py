"""PLINK 2 sets, which plink2 itself writes here."""

import shutil
import subprocess
import sys
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import DataError, OrderedElasticNet, load_model, open_dataset
from tests.cli.conftest import run  # noqa: F401
from tests.genotypes.support import bed, drawn, imputed, trait

pytestmark = pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
COUNTS = drawn(51, 40, gaps=0.08)
Y = trait(COUNTS)
FIT = "--alpha 0.05 --tol 1e-12"


def plink2(line):
    subprocess.run(["plink2", *line.split()], check=True, capture_output=True)


def exported(prefix, flags=""):
    """The alternate alleles' dosages, and the phenotypes. The export counts the reference."""
    plink2(f"--pfile {prefix} {flags} --export A --out exported")
    table = pd.read_csv("exported.raw", sep="\t")
    return 2 - table.iloc[:, 6:].to_numpy(float), table.PHENOTYPE.to_numpy()


def vcf(lines, flags=""):
    """The set v, from lines of a position, the alternate alleles, a format and the calls."""
    people = "\t".join(f"s{k}" for k in range(len(lines[0].split()) - 3))
    head = '##fileformat=VCFv4.2\n##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
    head += "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
    rows = [line.split() for line in lines]
    body = ("\t".join(["1", at, f"v{at}", "A", alt, *"...", *rest]) for at, alt, *rest in rows)
    Path("v.vcf").write_text("\n".join([head + people, *body, ""]))
    plink2(f"--vcf v.vcf {flags} --make-pgen --out v")


@pytest.fixture
def calls(run):  # noqa: F811
    bed("c.bed", COUNTS, pheno=Y)
    plink2("--bfile c --make-pgen --out p")
    return run


@pytest.fixture
def dosages(run):  # noqa: F811
    plink2("--dummy 61 30 0.05 acgt scalar-pheno dosage-freq=0.6 --seed 1 --make-pgen --out d")
    return run


@pytest.mark.parametrize("kind", ["pgen", "pgen vzs", "pgen format=2", "bpgen"])
def test_hard_calls_are_those_of_the_bed_and_stay_packed(calls, kind):
    plink2(f"--bfile c --make-{kind} --out q")
    for name in "q", "q.pgen":
        found, expected = open_dataset(name), open_dataset("c.bed")
        assert found.X.packed
        assert_array_equal(np.asarray(found.X), imputed(COUNTS))
        assert found.feature_names == expected.feature_names
        assert_allclose(found.y, Y, rtol=1e-5)


def test_a_model_of_one_kind_of_set_serves_the_other_and_a_converted_copy(calls):
    calls(f"fit p.pvar {FIT} -o m"), calls("convert p.pgen p.zarr")
    model = load_model("m")
    expected = OrderedElasticNet(0.05, tol=1e-12).fit(imputed(COUNTS), Y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    for data in "p.pgen", "c.bed", "p.zarr":
        calls(f"predict m {data} -o {data}.csv")
        assert_allclose(pd.read_csv(f"{data}.csv").prediction, model.predict(imputed(COUNTS)))


def test_dosages_equal_the_export_and_are_fitted_and_filtered(dosages):
    X, y = exported("d")
    assert np.isnan(X).any()
    assert (X % 1 > 0).mean() > 0.3
    assert_allclose(np.asarray(open_dataset("d.pgen").X), imputed(X), atol=1e-4)
    Path("out.txt").write_text("per3\nper10\n")
    dosages(f"fit d.pgen --remove out.txt --maf 0.2 --geno 0.07 {FIT} -o m")
    X, y = exported("d", "--remove out.txt --maf 0.2 --geno 0.07 dosage")
    assert 3 < X.shape[1] < 25
    expected = OrderedElasticNet(0.05, tol=1e-12).fit(imputed(X), y)
    assert expected.coef_.any()
    assert_allclose(load_model("m").coef_, expected.coef_, atol=1e-3)
    dosages("predict m d.pgen --remove out.txt -o p.csv")
    assert_allclose(pd.read_csv("p.csv").prediction, expected.predict(imputed(X)), atol=1e-3)
    assert "has dosages, and a stored cohort holds only" in dosages.error("convert d.pgen d.zarr")
    assert not Path("d.zarr").exists()


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--strategy gram", "--strategy working_set --workers 1"])
def test_dosages_stand_beside_hard_calls(dosages, flags):
    plink2("--pfile d --from-bp 0 --to-bp 9 --chr 1 --make-pgen erase-dosage --out first")
    plink2("--pfile d --from-bp 10 --chr 1 --make-pgen --out rest")
    (first, y), (rest, _) = exported("first"), exported("rest")
    dosages(f"fit first.pgen rest.pgen {FIT} {flags} -o m")
    expected = OrderedElasticNet(0.05, tol=1e-12).fit(imputed(np.c_[first, rest]), y)
    assert_allclose(load_model("m").coef_, expected.coef_, atol=1e-3)


def test_swapped_alleles_of_dosages_predict_the_same(dosages):
    dosages(f"fit d.pgen {FIT} -o m")
    plink2("--pfile d --maj-ref force --make-pgen --out turned")
    assert Path("d.pvar").read_text() != Path("turned.pvar").read_text()
    dosages("predict m d.pgen -o a.csv"), dosages("predict m turned.pgen -o b.csv")
    assert_allclose(pd.read_csv("a.csv").prediction, pd.read_csv("b.csv").prediction)


def test_a_phased_or_multiallelic_variant_counts_all_that_are_not_the_reference(run):  # noqa: F811
    vcf(["1 C GT 0|1 1|1 0|0 1|0", "2 C,G,T GT 2/3 0/2 ./. 0/0", "3 G GT 0/0 0/1 1/1 1/1"])
    X = open_dataset("v.pgen").X
    assert X.packed
    assert_array_equal(np.asarray(X).T, [[1, 2, 0, 1], [2, 1, 1, 0], [0, 1, 2, 2]])


@pytest.mark.slow
def test_a_lone_dosage_far_into_the_file_is_kept(run):  # noqa: F811
    lines = [f"{k} C GT:DS 0/1:1 0/0:0 1/1:2" for k in range(1, 70_000)]
    vcf([*lines, "70000 C GT:DS 0/1:0.75 0/0:0 1/1:2"], "dosage=DS")
    assert np.asarray(open_dataset("v.pgen").X)[0, -2:].tolist() == [1, 0.75]


def test_a_psam_with_no_families_and_a_second_id_gives_the_first(calls):
    rows = (f"s{k}\tx\t0\t0\t1\t{y}\n" for k, y in enumerate(Y))
    Path("p.psam").write_text("#IID\tSID\tPAT\tMAT\tSEX\tPHENO1\n" + "".join(rows))
    assert list(open_dataset("p.pgen").row_labels[:2]) == ["s0", "s1"]


@pytest.mark.parametrize(
    ("name", "end", "message"),
    [
        ("p.pgen", -3, "p.pgen: it is truncated or damaged"),
        ("p.pgen", 5, "does not begin as a .pgen"),
        ("p.psam", 200, "40 variants and 51 samples, but the files beside it list 40 and"),
    ],
)
def test_a_file_that_is_cut_short_is_named(calls, name, end, message):
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: content.index(b"\n", end) if "psam" in name else end])
    assert message in calls.error("fit p.pgen")


def test_what_is_lacking_is_named(calls, monkeypatch):
    assert "would change the input" in calls.error("fit p -o p.psam --force")
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    assert "pip install pgenlib" in calls.error("fit p.pgen")
    Path("p.pvar").unlink()
    assert "p.pvar beside it" in calls.error("fit p.pgen")


def test_a_set_at_a_url_is_refused():
    fsspec.filesystem("memory").pipe("/p.pgen", b"\x6c\x1b\x10")
    with pytest.raises(DataError, match="pgenlib reads only files on a disk"):
        open_dataset("memory://p.pgen")


@pytest.mark.slow
@pytest.mark.parametrize(
    "trait", ["QPHE", "BPHE --loss logistic", "CoxPHE --loss cox --event CoxStatus"]
)
def test_snpnets_own_files_take_one_command(run, data_folder, trait):  # noqa: F811
    files = data_folder / "genotypes" / "snpnet" / "sample"
    facts = run.json(
        f"fit {files}.pgen --target-file {files}.phe --target {trait} --split split "
        f"--covariate-file {files}.phe --covariate age,sex,PC1-PC10"
    )
    assert facts["converged"]
    assert facts["covariates"] == ["age", "sex", *(f"PC{k}" for k in range(1, 11))]
    assert facts["held_out"][-1]["value"] > facts["held_out"][-1]["baseline"]  # R², AUC or C
