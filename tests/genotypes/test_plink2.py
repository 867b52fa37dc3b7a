"""We read PLINK's files as plink2 does, and it gives our predictions from our scoring file."""

import io
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import load_model, open_dataset
from dask_ol2.formats.conversion import opened
from dask_ol2.formats.options import ReadOptions
from tests.genotypes.support import bed, imputed, listed, records

N = 53
SCORE = "--score s.tsv 1 4 6 header cols=scoresums"
ODD_IDS = "rs1", "1:500:A:G", "AX-123_b", "exm;rs7", "007", "NA", "é1", 'a"b', "x,y", "kgp#1"
ODD_SAMPLES = "007", "7", "1e5", "NA", "a_b", "A_B", "é", "3B", "3b", "x#1", "1.0"
PAIRS = ("G", "A"), ("C", "T"), ("A", "T"), ("C", "CAG"), ("CAG", "C"), ("AT", "GC")


def as_text(path, **how):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False, quoting=3, **how)


def imported(plink2, seed, chromosomes, ids=ODD_IDS, spelling="MT", gaps=0.0, only_men=False):
    """A drawn cohort as c.vcz, and as plink2 makes c.bed of its VCF. Returns a trait."""
    rng = np.random.default_rng(seed)
    sexes = np.ones(N, int) if only_men else rng.integers(1, 3, N)
    places = np.sort(np.resize(np.arange(len(chromosomes)), len(ids)))
    lines, calls = [], rng.integers(0, 2, (len(ids), N, 2))
    for k, name in enumerate(ids):
        chromosome, (reference, alternate) = chromosomes[places[k]], PAIRS[rng.integers(6)]
        lines.append(f"{chromosome} {9000 + k} {name} {reference} {alternate}")
        kind = chromosome.removeprefix("chr")
        calls[k, (kind in ("Y", "M", "MT")) | ((kind == "X") & (sexes == 1)), 1] = -2
        calls[k, (rng.random(N) < gaps) | ((kind == "Y") & (sexes == 2))] = -1
    records("c.vcz", lines, calls)
    words = {-2: "", -1: ".", 0: "0", 1: "1"}
    with open("c.vcf", "w", encoding="utf-8") as file:
        print("##fileformat=VCFv4.2", file=file)
        fixed = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
        print(*fixed, *(f"s{k}" for k in range(N)), sep="\t", file=file)
        for line, row in zip(lines, calls.tolist(), strict=True):
            cells = (f"{words[a]}/{words[b]}".rstrip("/") for a, b in row)
            print(*line.split(), ".", ".", ".", "GT", *cells, sep="\t", file=file)
    y = calls.clip(0).sum(axis=2).T @ rng.uniform(0.5, 1, len(ids)) + rng.normal(size=N)
    rows = (f"s{k} {sexes[k]} {y[k]:.4f}\n" for k in range(N))
    Path("c.psam").write_text("#IID SEX y\n" + "".join(rows))
    plink2(
        f"--vcf c.vcf --psam c.psam --allow-extra-chr --output-chr {spelling} --make-bed --out c"
    )
    return y


def predictions(run, line, *more):
    return pd.read_csv(io.StringIO(run(f"predict {line}", *more).stdout))


def sums():
    return as_text("plink2.sscore").SCORE1_SUM.astype(float).to_numpy()


@pytest.mark.parametrize(("seed", "spelling"), [(0, "MT"), (1, "26"), (2, "chrM")])
@pytest.mark.slow
def test_a_drawn_cohort_has_the_same_calls_and_scores_in_every_file(run, plink2, seed, spelling):
    imported(plink2, seed, ["1", "22", "X", "Y", "XY", "MT"], spelling=spelling, gaps=0.05)
    plink2("--bfile c --export A --out c")
    references = as_text("c.raw").iloc[:, 6:].replace("NA", "nan").to_numpy(float)
    run("fit c.bed --penalty ridge --alpha 0.1 -o m")
    model = load_model("m")
    for path in "c.bed", "c.vcz":
        assert_allclose(open_dataset(path).X, imputed(2 - references))
        assert open_dataset(path).feature_names == list(ODD_IDS)
    expected = imputed(2 - references) @ model.coef_ + model.intercept_
    plink2("--bfile c --export A include-alt --out both")
    for path in "c.bed", "c.vcz", "c.raw", "both.raw":
        assert_allclose(predictions(run, f"m {path}").prediction, expected, err_msg=path)


@pytest.mark.parametrize(
    ("spelling", "ids"),
    [("MT", ODD_IDS), ("26", ODD_IDS), ("chrM", "." * 8), ("26", "." * 8), ("MT", "." * 8)],
)
def test_plink2_gives_our_predictions_on_every_chromosome(run, plink2, spelling, ids):
    imported(plink2, 5, ["1", "X", "Y", "XY", "MT", "scaffold_9"], ids, spelling, only_men=True)
    run("fit c.bed --penalty ridge --alpha 0.1 -o m")
    said = " ".join(run("coef m --scores -o s.tsv").stderr.split())
    assert "on Y, which plink2 scores only" in said
    advice = re.findall(r"--set-missing-var-ids \S+ --output-chr \w+", said)
    plink2(f"--bfile c --allow-extra-chr {SCORE}", *shlex.split("".join(advice)))
    ours = predictions(run, "m c.vcz").prediction - load_model("m").intercept_
    assert_allclose(ours, sums(), atol=1e-4)


def test_plink2_gives_our_predictions_for_cattle_with_swapped_alleles(run, plink2):
    counts = np.random.default_rng(0).integers(0, 3, (N, 4))
    chromosomes = "23", "24", "26", "29"
    listed("c.bed", [f"{c} 9 r{c} G A" for c in chromosomes], counts, pheno=counts.sum(1) + 0.5)
    listed("o.bed", [f"{c} 9 r{c} A G" for c in chromosomes], 2 - counts)
    run("fit c.bed --penalty ridge --alpha 0.1 -o m")
    assert "--chr-set" in run("coef m --scores -o s.tsv").stderr
    plink2(f"--bfile o --chr-set 29 {SCORE}")
    assert_allclose(counts @ load_model("m").coef_, sums(), atol=1e-4)


def test_ids_that_plink2_cannot_use_are_named(run):
    counts = np.random.default_rng(0).integers(0, 3, (N, 3))
    listed("c.bed", ["1 1 a G A", "1 2 a G A", "1 3 =b G A"], counts, pheno=counts.sum(1) + 0.5)
    run("fit c.bed --penalty ridge --alpha 0.1 -o m")
    done = run("coef m --scores")
    said = " ".join(done.stderr.split())
    assert "2 variant(s), such as a at 1:1:G:A, share an id" in said
    assert "1 variant(s), such as =b at 1:3:G:A, will be passed over" in said
    assert done.stdout.splitlines()[-1].startswith("'=b\t")


def test_the_catalogs_header_has_what_its_reader_requires(run):
    counts = np.random.default_rng(0).integers(0, 3, (N, 2))
    listed("c.bed", ["chr1 5 a G A", "23 6 b G A"], counts, pheno=1 + (counts.sum(1) > 2))
    run("fit c.bed --loss logistic --alpha 0.01 -o my_score.model")
    text = run("coef my_score.model --scores --pgs-header GRCh38").stdout
    assert text.startswith("###PGS CATALOG SCORING FILE")
    assert dict(re.findall(r"^#(\w+)=([^=\n]*)$", text, re.M)) == {
        "format_version": "2.0",
        "pgs_id": "myscore",
        "pgs_name": "my_score",
        "trait_reported": "PHENOTYPE: cases (written as 2) against controls (written as 1)",
        "genome_build": "GRCh38",
        "variants_number": "2",
        "weight_type": "log(OR)",
    }
    rows = pd.read_csv(io.StringIO(text), sep="\t", comment="#")
    assert rows.chr_name.tolist() == ["1", "X"]
    assert_allclose(rows.effect_weight, load_model("my_score.model").coef_[0])


def forms(header, rows):
    """A table of ids and values, in the ways that plink2 reads."""

    def text(names, mark=" ", end="\n"):
        return "".join(mark.join(cells) + end for cells in [*names, *rows])

    return {
        "spaces": text([header]),
        "tabs and a comment": "## made by hand\n#" + text([header], "\t"),
        "aligned": text([header], " \t  ", "  \r\n"),
        "no header": text([]),
        "commas": text([header], ","),
        "twice a stranger": text([header]) + "f z 1\nf z 2\n" * (rows[0][2] != "north"),
    }


VALUES = {
    "numbers": ["1.5", "-9", "NA", "nan", "0", "1e2", "-9.0", "+3", ".5", "4", "5"],
    "cases": ["1", "2", "0", "-9", "2", "1", "NA", "2", "1", "1", "2"],
    "categories": ["north", "south", "NONE", "north", "east", "east", *["south"] * 5],
}


@pytest.mark.parametrize("form", forms(["FID", "IID", "y"], [["f", "a", "1"]]))
@pytest.mark.parametrize("kind", VALUES)
def test_phenotypes_and_covariates_are_read_as_plink2_reads_them(plink2, kind, form):
    n = len(ODD_SAMPLES)
    bed("c.bed", np.ones((n, 1)), iid=ODD_SAMPLES, fid=["f"] * n)
    rows = [["f", *pair] for pair in zip(ODD_SAMPLES, VALUES[kind], strict=True)]
    text = forms(["FID", "IID", "y"], [rows[0], *rows[:0:-1]])[form]
    Path("y.txt").write_bytes(text.encode())
    plink2("--bfile c --pheno y.txt --no-psam-pheno --make-just-psam")
    plink2("--bfile c --covar y.txt --write-covar")
    for role, path in ("target", "plink2.psam"), ("covariate", "plink2.cov"):
        column = as_text(path, index_col="IID").iloc[:, -1]
        column = column[~column.isin(["NA", "NONE"])]
        options = ReadOptions(**{f"{role}_file": "y.txt"})
        with warnings.catch_warnings(action="ignore"), opened("c.bed", options) as data:
            assert data.row_labels[:].tolist() == column.index.tolist()
            values = data.y[:, None] if role == "target" else data.X.parts[1].array
        if kind != "categories":
            assert_allclose(
                values[:, 0] + ((role, kind) == ("target", "cases")), column.astype(float)
            )
        elif role == "target":
            assert_array_equal(np.array(data.classes)[data.y], column)
        else:
            assert_array_equal(values, pd.get_dummies(column))


FAM = "f a 0 0 1 1.5\nf b 0 0 2 2.5\ng c\u00a0d 0 0 m -9\ng e 0 0 F 4\n"
BIM = "1 r1 0 10 A G\n1 r2 0 20 C T\n1 r3 0 30 C CA\n1 r4 0 40 G T\n"


@pytest.mark.parametrize(
    ("fam", "bim"),
    [
        (FAM.replace("\n", " 7 8\n"), BIM.replace("\n", " note\n")),
        ("# a comment\n" + FAM.replace("1.5", "nan 9"), BIM.replace(" 0 ", " ")),
        ("#FID IID SEX y\n" + FAM.replace(" 0 0", ""), BIM.replace("10", "-1").replace("30", "-3")),
        (
            "#IID y SEX\na x 1\nb NONE 2\nc y 1\nd x 2\n",
            "##x\n#CHROM POS ID REF ALT\n" + "".join(f"X {k} r{k} G A\n" for k in (1, 2, 3, 4)),
        ),
    ],
)
def test_a_fam_and_a_bim_are_read_as_plink2_reads_them(plink2, fam, bim):
    bed("c.bed", np.random.default_rng(0).integers(0, 3, (4, 4)) * 1.0)
    Path("c.fam").write_bytes(fam.encode()), Path("c.bim").write_text(bim)
    plink2("--bfile c --export A --make-just-bim --make-just-psam --out o")
    samples, variants = (
        as_text("o.psam").rename(columns={"#IID": "IID"}),
        as_text("o.bim", header=None),
    )
    known = ~samples.iloc[:, -1].isin(["NA", "NONE"])
    options = ReadOptions(covariate=("SEX",))
    with warnings.catch_warnings(action="ignore"), opened("c.bed", options) as data:
        calls, sexes = data.X.parts
        assert data.row_labels[:].tolist() == samples.IID[known].tolist()
        y = np.array(data.classes)[data.y] if data.classes else [f"{v:g}" for v in data.y]
    assert_array_equal(y, samples.iloc[:, -1][known])
    assert_array_equal(sexes.array[:, 0], samples.SEX[known].astype(float))
    assert_array_equal(calls, 2 - as_text("o.raw").iloc[:, 6:][known].to_numpy(float))
    for name, k in {"chromosomes": 0, "ids": 1, "positions": 3, "counted": 4, "other": 5}.items():
        assert list(map(str, getattr(calls.variants, name))) == variants[k].tolist()


def reproduced(run, plink2, prefix, training, covariates, part_of_covariates):
    """Our scores, and plink2's with the intercept and the covariates added."""
    run("fit -o m", f"{prefix}.bed", *training, "--covariate-file", covariates)
    ours = predictions(run, "m", f"{prefix}.bed", "--covariate-file", covariates)
    run("coef m --scores -o s.tsv")
    plink2(SCORE, "--bfile", prefix)
    model = load_model("m")
    assert model.converged_
    assert len(as_text("s.tsv")) > 10
    table = pd.read_csv(covariates, sep=r"\s+", dtype={"IID": str}).set_index("IID")
    coefs = pd.Series(np.ravel(model.coef_), model.feature_names_in_)
    rest = part_of_covariates(table.loc[as_text("plink2.sscore")["#IID"]], coefs)
    return ours, sums() + rest.to_numpy() + model.intercept_


@pytest.mark.slow
def test_plink2_reproduces_the_mice_with_sex_as_a_covariate(run, plink2, data_folder):
    folder = data_folder / "genotypes" / "mice"
    traits = folder / "pheno.txt"
    training = (
        "--target-file",
        traits,
        *["--target", "weight", "--covariate", "sex", "--alpha", "0.1", "--tol", "1e-4"],
    )
    ours, theirs = reproduced(
        run, plink2, folder / "mice", training, traits, lambda rows, c: ("sex=" + rows.sex).map(c)
    )
    assert_allclose(ours.prediction, theirs, atol=1e-4)


def test_plink2_reproduces_the_odds_of_regenies_cases(run, plink2, data_folder):
    folder, names = data_folder / "genotypes" / "regenie", ["V1", "V2", "V3"]
    flags = ["--target", "Y1", "--loss", "logistic", "--alpha", "0.008"]
    training = "--target-file", folder / "phenotype_bin_wNA.txt", *flags
    covariates = folder / "covariates.txt"
    ours, theirs = reproduced(
        run,
        plink2,
        folder / "example",
        training,
        covariates,
        lambda rows, c: rows[names] @ c[names],
    )
    chance = ours.iloc[:, -1]
    assert_allclose(np.log(chance / (1 - chance)), theirs, atol=1e-4)
