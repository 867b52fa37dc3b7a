"""From a cohort's files to a model, its predictions for another cohort, and its scoring file."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet

from dask_ol2 import DataWarning, OrderedLasso, hstack, load_model, open_dataset, plots
from dask_ol2.genotypes.call_files import BedFile
from tests.genotypes.support import about, bed, drawn, imputed, saved, table, trait, vcz

N, P = 61, 30
COUNTS, OTHER = drawn(N, P), drawn(25, P, seed=5)
Y = trait(COUNTS)
PLAIN = "--sequence constant --alpha 0.05 --tol 1e-10"


def peer(X, y):
    return ElasticNet(0.05, tol=1e-12, max_iter=10**5).fit(X, y)


def predicted(run, line):
    return pd.read_csv(io.StringIO(run(f"predict {line}").stdout), index_col="row").prediction


@pytest.fixture
def model(run):
    bed("c.bed", COUNTS, pheno=Y)
    run(f"fit c.bed {PLAIN} -o m")
    return peer(imputed(COUNTS), Y)


def as_plink_writes(frame):
    shuffled = frame.sample(frac=1, random_state=0)
    return {
        "FID IID": (shuffled, {}),
        "#FID": (shuffled.rename(columns={"FID": "#FID"}), {"sep": "\t"}),
        "IID": (shuffled.drop(columns="FID"), {"na_rep": "-9"}),
        "#IID": (shuffled.drop(columns="FID").rename(columns={"IID": "#IID"}), {"sep": "\t"}),
        "no header": (shuffled, {"header": False, "na_rep": "-9"}),
        "csv": (shuffled.drop(columns="FID").rename(columns={"IID": "person"}), {"sep": ";"}),
        "no families": (shuffled.assign(FID=0), {}),
    }


@pytest.mark.parametrize("style", as_plink_writes(table(2)))
def test_phenotypes_are_joined_by_id_however_they_are_written(run, style):
    bed("a.bed", COUNTS[:, :11]), bed("b.bed", COUNTS[:, 11:], 11)
    frame = table(N + 3, y=np.r_[np.nan, Y[1:], 1, 2, 3]).drop(index=[5, 6])
    frame, how = as_plink_writes(frame)[style]
    target = "--target y" * (style == "csv")
    result = run(
        f"fit a.bed b.bed --target-file {saved('y.txt', frame, **how)} {target} {PLAIN} -o m"
    )
    assert "58 of 61 take part" in result.stdout
    assert "left out 3 of 61 samples: 3 with no target" in result.stderr
    rows = np.delete(np.arange(N), [0, 5, 6])
    assert_allclose(load_model("m").coef_, peer(imputed(COUNTS)[rows], Y[rows]).coef_, atol=1e-5)


def test_ids_that_repeat_across_families_are_told_apart(run):
    ids = [str(1 + k % 2) for k in range(N)]
    bed("c.bed", COUNTS, iid=ids)
    frame = table(N, y=Y).assign(IID=ids)[::-1]
    run(f"fit c.bed --target-file {saved('y.txt', frame)} {PLAIN} -o m")
    assert_allclose(load_model("m").coef_, peer(imputed(COUNTS), Y).coef_, atol=1e-5)
    assert "have the same IID" in run.error(
        f"fit c.bed --target-file {saved('z.txt', frame[['IID', 'y']])}"
    )
    assert "several samples" in run.error(
        f"fit c.bed --target-file {saved('z.txt', frame[['IID', 'y']][:2])}"
    )


@pytest.mark.parametrize("where", ["", "--workers 1"])
@pytest.mark.slow
def test_covariates_of_numbers_and_text_are_free_and_remembered(run, where):
    age, site = np.linspace(20, 70, N), np.resize(["x", "y", "z"], N)
    y = Y + 0.1 * age + (site == "z")
    bed("c.bed", COUNTS, pheno=y)
    saved("c.txt", table(N, age=np.r_[-9, age[1:]], site=["x", "NONE", *site[2:]])[::-1])
    facts = run.json(f"fit c.bed --covariate-file c.txt {PLAIN} -o m {where}")
    assert (facts["n_samples"], facts["covariates"]) == (59, ["age", "site=x", "site=y", "site=z"])
    X, Z = imputed(COUNTS)[2:], np.c_[age, pd.get_dummies(site)][2:].astype(float)
    rest = np.eye(59) - Z @ np.linalg.pinv(Z)
    coef = peer(rest @ X, rest @ y[2:]).coef_
    found = predicted(run, f"m c.bed --covariate-file c.txt {where}")
    assert_allclose(found, y[2:] - rest @ (y[2:] - X @ coef), atol=1e-4)
    assert found.index[0] == "s2"
    assert len(predicted(run, "m c.bed --covariate-file c.txt --missing mean")) == N
    assert "'age', 'site', which --covariate-file can supply" in run.error("predict m c.bed")
    assert "'s0' has no covariate 'age'" in run.error(
        "fit c.bed --covariate-file c.txt --missing error"
    )
    assert run.json("fit c.bed --covariate SEX --alpha 1")["covariates"] == ["SEX"]


def test_cases_are_the_same_whether_written_1_and_2_or_0_and_1(run):
    ill = 1 * (np.median(Y) < Y)
    bed("c.bed", COUNTS, pheno=np.r_[0, -9, 1 + ill[2:]])
    saved("y.txt", table(N, ill=ill)[2:])
    summary = run("fit c.bed --loss logistic --alpha .02 -o m").stdout
    assert (
        f"{ill[2:].sum()}, written as 2, and {59 - ill[2:].sum()} controls, written as 1" in summary
    )
    facts = run.json("fit c.bed --target-file y.txt --loss logistic --alpha .02 -o n")
    assert facts["cases"] == {"coding": "0/1", "n_cases": ill[2:].sum()}
    assert_allclose(load_model("m").coef_, load_model("n").coef_)
    scores = [run.json(f"predict {line}") for line in ("m c.bed", "m c.bed --target-file y.txt")]
    right = (predicted(run, "m c.bed") == ill)[2:].mean()
    assert {(s["n_samples"], s["n_scored"], s["score"]) for s in scores} == {(N, 59, right)}
    assert "--loss logistic" in run("fit c.bed --alpha .02").stderr
    assert run.json("fit c.bed --loss poisson --alpha .02")["n_samples"] == 60


def test_zeros_that_are_taken_for_missing_are_told_of_with_advice_that_works(run):
    grades = np.arange(N) % 3
    bed("c.bed", COUNTS), saved("y.txt", table(N, y=grades)), saved("z.txt", table(N, y=grades + 1))
    said = " ".join(run("fit c.bed --target-file y.txt --alpha 1").stderr.split())
    assert "0 is missing, for 21 sample(s). If 0 is a value, add 1" in said
    assert run.json("fit c.bed --target-file z.txt --alpha 1")["n_samples"] == N


def test_another_cohort_is_matched_in_any_order_and_with_any_alleles(run, model, monkeypatch):
    used, means = model.coef_.nonzero()[0], imputed(COUNTS).mean(axis=0)
    facts, counts = {k: np.array(v, object) for k, v in about(OTHER).items()}, OTHER.copy()
    turned, lost, nameless, moved, clashing = used[:3], used[3], used[4], used[5], used[6]
    counts[:, turned], facts["allele_1"][turned], facts["allele_2"][turned] = (
        2 - counts[:, turned],
        "G",
        "A",
    )
    facts["sid"][nameless], facts["bp_position"][moved], facts["allele_1"][clashing] = ".", 7, "T"
    order = np.delete(np.arange(P), lost)[::-1]
    own = {k: v[order].tolist() for k, v in facts.items() if v.size == P}
    bed("o.bed", counts[:, order], **own)
    expected = OTHER.copy()
    expected[:, [lost, clashing]] = np.nan
    expected, read, original = model.predict(imputed(expected, means)), [], BedFile.read

    def noting(self, start, stop, tally):
        read.extend(range(start, stop))
        return original(self, start, stop, tally)

    monkeypatch.setattr(BedFile, "read", noting)
    assert_allclose(predicted(run, "m o.bed"), expected, atol=1e-4)
    assert sorted(order[read]) == sorted(set(used) - {lost, clashing})
    counted = {"used": used.size, "matched": used.size - 2, "swapped": 3, "absent": 2}
    counted |= {"flipped": 0, "ambiguous": 0}
    assert run.json("predict m o.bed -o p.csv")["variants"] == counted
    with pytest.warns(DataWarning, match="lack 2 of .* 1 of those are there with other alleles"):
        assert_allclose(load_model("m").predict(open_dataset("o.bed").X), expected, atol=1e-4)
    assert_allclose(
        predicted(run, f"m {vcz('o.vcz', OTHER)}"), model.predict(imputed(OTHER, means)), atol=1e-4
    )
    assert "Give all the chromosomes" in run.error(f"predict m {bed('few.bed', OTHER[:, :5])}")


def test_an_allele_that_a_cohort_never_shows_still_matches(run, model):
    names = {"allele_1": ["0"] * P, "allele_2": ["A", "G"] * (P // 2)}
    bed("one.bed", np.zeros((1, P)), **names)
    assert_allclose(predicted(run, "m one.bed"), model.predict([[2, 0] * (P // 2)]), atol=1e-4)


def test_covariates_before_the_genotypes_keep_their_place_in_python(tmp_path):
    ages = [pd.DataFrame({"age": np.linspace(20, 70, len(each))}) for each in (COUNTS, OTHER)]
    X = open_dataset(bed(tmp_path / "c.bed", COUNTS)).X
    fitted = OrderedLasso(0.05, unpenalized=["age"]).fit(hstack([ages[0], X]), Y + ages[0].age)
    other = open_dataset(
        bed(tmp_path / "o.bed", np.c_[OTHER[:, :2], OTHER], -2, chromosome=["0"] * 32)
    )
    expected = np.c_[ages[1], imputed(OTHER, imputed(COUNTS).mean(axis=0))] @ fitted.coef_
    assert_allclose(fitted.predict(hstack([ages[1], other.X])), expected + fitted.intercept_)


def raw(path, counts, phenotype, allele="A"):
    frame = table(len(counts), PAT=0, MAT=0, SEX=1, PHENOTYPE=phenotype)
    calls = pd.DataFrame(counts, columns=[f"rs{k}_{allele}" for k in range(counts.shape[1])])
    return saved(path, frame.join(calls), float_format="%.17g")


def test_a_raw_file_is_a_cohort_too(run, model):
    y = np.r_[-9, Y[1:]]
    facts = run.json(f"fit {raw('c.raw', COUNTS, y)} {PLAIN} -o r")
    assert (facts["n_samples"], facts["n_features"], facts["largest"][0]["feature"]) == (
        60,
        P,
        "rs4_A",
    )
    expected = model.predict(imputed(OTHER, imputed(COUNTS).mean(axis=0)))
    assert_allclose(predicted(run, f"m {raw('o.raw', 2 - OTHER, -9, 'G')}"), expected, atol=1e-4)
    assert_allclose(predicted(run, "r o.raw"), predicted(run, f"r {bed('o.bed', OTHER)}"))
    dosages = raw("d.raw", imputed(COUNTS), y)
    run(f"fit {dosages} --target PHENOTYPE --missing drop {PLAIN} -o d")
    assert_allclose(load_model("d").coef_, load_model("r").coef_, atol=1e-5)


def test_one_store_serves_every_trait(run, model):
    run("convert c.bed c.zarr")
    saved("y.txt", table(N, y=Y, z=-Y))
    for flags, sign in ("", 1), ("--target-file y.txt --target z", -1):
        run(f"fit c.zarr {flags} {PLAIN} -o n --force")
        assert_allclose(load_model("n").coef_, sign * model.coef_, atol=1e-5)
    assert_allclose(predicted(run, "m c.zarr"), predicted(run, "m c.bed"))
    assert "61 rows × 30 features, packed genotypes" in run("info c.zarr").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit o.bed", "None of the samples has a phenotype"),
        ("fit o.bed --target height", "no column 'height'.*--target-file"),
        ("fit o.bed --target-file strangers.txt", "shares no sample ids.*'t0'.*'s0'"),
        ("fit c.bed --covariate-file odd.txt --drop b", "odd.txt: line 3: column 'a' is infinite"),
        ("fit c.bed --target-file odd.txt --target b", "odd.txt: the target has no value for any"),
        ("fit c.bed --covariate-file odd.txt --drop rs4", "--drop 'rs4' is none of its columns"),
        ("fit c.bed --covariate-file odd.txt --id who", "--id 'who' is none of its columns"),
        ("fit c.bed --transpose", "--transpose does not apply to genotypes"),
        ("fit c.bed --weight w", "no column 'w' for --weight"),
        ("fit c.bed --covariate age", "lacks --covariate 'age'"),
        ("fit c.bed -o c.fam --force", "would change the input"),
        ("fit c.bed strangers.txt", "neither a PLINK"),
        ("fit strangers.txt c.bed", "c.bed: it holds genotypes, but .*strangers.txt is "),
        ("info g.vcf", "it is a VCF. Convert it.*plink2 --vcf FILE"),
        ("predict t c.bed", "the model was fitted to a table"),
        ("coef t --scores", "needs a model that was fitted to PLINK"),
        ("plot t --kind genome -o g.png", "needs a model that was fitted to a PLINK"),
    ],
)
def test_what_cannot_be_done_is_named(run, line, message):
    bed("c.bed", COUNTS, pheno=Y), bed("o.bed", OTHER)
    saved("strangers.txt", pd.DataFrame({"IID": [f"t{k}" for k in range(25)], "y": range(25)}))
    saved("odd.txt", table(2, a=[1, np.inf], b=-9))
    Path("g.vcf").write_text("##fileformat=VCFv4.2\n")
    run(f"fit {saved('t.csv', pd.DataFrame({'a': Y, 'y': Y}))} --target y --alpha 1 -o t")
    assert pd.Series([run.error(line)]).str.contains(message).all()


def test_the_scoring_file_and_the_plot_have_the_models_variants(run, model):
    scores = pd.read_csv(io.StringIO(run("coef m --scores").stdout), sep="\t")
    used = model.coef_.nonzero()[0]
    assert scores.iloc[0, :5].to_dict() == {
        "rsID": f"rs{used[0]}",
        "chr_name": 1,
        "chr_position": 100 * (1 + used[0]),
        "effect_allele": "A",
        "other_allele": "G",
    }
    assert_allclose(scores.effect_weight, model.coef_[used], atol=1e-5)
    run("plot m --kind genome -o g.svg")
    ax = plots.genome(load_model("m"))
    drawn_points = np.hstack([line.get_data() for line in ax.lines[:3]])
    assert (np.diff(drawn_points[0]) > 0).all()
    assert_allclose(drawn_points[1], model.coef_[used], atol=1e-5)
    assert "rs4" in [text.get_text() for text in ax.texts]


def test_public_cohorts_take_one_command(run, data_folder):
    plants, people = (data_folder / "genotypes" / name for name in ("arabidopsis", "regenie"))
    files = [*sorted(plants.glob("chr*.bed")), "--target-file", plants / "pheno.txt"]
    facts = run.json("fit --target FT10", *files)
    known = pd.read_csv(plants / "pheno.txt", sep=" ").FT10.notna().sum()
    assert (facts["n_samples"], facts["n_features"], facts["converged"]) == (known, 900, True)
    assert facts["cv_score"] > 0.2
    files = (
        "--target-file",
        people / "phenotype_bin_wNA.txt",
        "--covariate-file",
        people / "covariates.txt",
    )
    facts = run.json("fit --target Y1 --loss logistic", people / "example.bed", *files)
    cases = pd.read_csv(files[1], sep=" ").Y1
    assert (facts["n_samples"], facts["cases"]["n_cases"]) == (cases.count(), cases.sum())
    assert (facts["covariates"], facts["cv_folds"], facts["converged"]) == (
        ["V1", "V2", "V3"],
        5,
        True,
    )
