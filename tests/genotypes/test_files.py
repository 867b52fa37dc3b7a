"""Each kind of file gives the calls that other readers find, or an error that names the cause."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from bed_reader import open_bed
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import DataError, OrderedLasso, convert, open_dataset, write_dataset
from dask_ol2.formats.conversion import opened
from dask_ol2.formats.options import ReadOptions
from tests.genotypes.support import bed, drawn, imputed, saved, table, trait, vcz
from tests.storage import web

COUNTS = drawn(23, 20)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_public_sets_are_read_as_bed_reader_and_plink_read_them(data_folder):
    folder = data_folder / "genotypes"
    plants = [folder / "arabidopsis" / f"chr{k}.bed" for k in (1, 2, 3)]
    for paths in plants, [folder / "regenie" / "example.bed"]:
        theirs, data = [open_bed(path) for path in paths], open_dataset(paths)
        assert_allclose(data.X, imputed(np.hstack([each.read(dtype=float) for each in theirs])))
        assert data.feature_names == [name for each in theirs for name in each.sid]
        assert data.row_labels[:].tolist() == theirs[0].iid.tolist()
    assert_array_equal(data.y, theirs[0].pheno.astype(float))
    exported = pd.read_csv(plants[0].with_suffix(".raw"), sep=" ").iloc[:, 6:]
    assert_allclose(open_dataset(plants[0]).X, imputed(exported.to_numpy(float)))
    with opened(plants[0].with_suffix(".raw"), ReadOptions()) as raw:
        assert_allclose(raw.X, imputed(exported.to_numpy(float)))
        assert raw.feature_names == list(exported)


def test_vcf_zarr_has_the_calls_of_its_vcf(data_folder):
    with gzip.open(data_folder / "genotypes" / "chr22.vcf.gz", "rt") as file:
        header, *rows = (line.split() for line in file if not line.startswith("##"))
    calls = [[cell.split(":")[0].replace("|", "/").split("/") for cell in row[9:]] for row in rows]
    counts = [[np.nan if "." in c else len(c) - c.count("0") for c in row] for row in calls]
    data = open_dataset(data_folder / "genotypes" / "chr22.vcz.zip")
    assert_allclose(data.X, imputed(np.array(counts).T))
    assert data.row_labels[:].tolist() == header[9:]
    assert data.feature_names[0] == "{0}:{1}:{3}:{4}".format(*rows[0])


def test_haploid_and_multi_allelic_calls_count_their_other_alleles(data_folder):
    data = open_dataset(data_folder / "genotypes" / "sample.vcz3.zip")
    X = dict(zip(data.feature_names, np.asarray(data.X).T.tolist(), strict=True))
    # In the VCF specification's example, these are 1|2 2|1 2/2, and 0/1 0/2 ./. and 0 0/1 0|2.
    assert (X["rs6040355"], X["microsat1"], X["rsTest"]) == ([2, 2, 2], [1, 1, 1], [0, 1, 1])


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("chunks", [(7, 6), (20, 23), (1, 1), (3, 8)])
@pytest.mark.slow
def test_vcf_zarr_in_any_chunks_and_its_copy_have_the_same_calls(zarr_format, chunks):
    path = vcz("c.vcz", COUNTS, chunks, zarr_format)
    shutil.make_archive("c.vcz", "zip", ".", "c.vcz")
    for data in open_dataset(path), open_dataset("c.vcz.zip"), convert(path, "c.zarr"):
        assert_allclose(data.X, imputed(COUNTS))
        assert data.feature_names == [f"rs{k}" for k in range(20)]


def test_a_converted_cohort_is_packed_checked_and_keeps_what_was_joined():
    y, age = trait(COUNTS), np.arange(23.0)
    files = [bed("a.bed", COUNTS[:, :8]), vcz("b.vcz", COUNTS)]
    saved("y.txt", table(23, y=y)[2:])
    saved("c.txt", table(23, age=age))
    with pytest.warns(UserWarning, match="left out 2 of 23"):
        convert(files, "c.zarr", target_file="y.txt", covariate_file="c.txt")
    data = open_dataset("c.zarr")
    assert zarr.open("c.zarr/X/calls").nbytes == 28 * 6
    assert (data.feature_names[0], data.feature_names[-2:]) == ("1:100:G:A", ["rs19", "age"])
    whole = np.c_[imputed(COUNTS)[:, :8], imputed(COUNTS), age]
    assert_allclose(write_dataset("plain.zarr", data.X, None).X[:], whole[2:])
    assert_allclose(data.y, y[2:])
    with pytest.raises(DataError, match="holds genotypes. Pass the X of open_dataset"):
        OrderedLasso().fit("c.zarr/X", y)
    chunk = Path("c.zarr/X/calls/c/0/0")
    chunk.write_bytes(b"\xff" + chunk.read_bytes()[1:])
    with pytest.raises(DataError, match="corrupt"):
        OrderedLasso().fit(data.X, data.y)


def test_absent_and_repeated_ids_are_named_by_their_places():
    ids, positions = [".", "x", "x", "x", "y"], [1, 2, 3, 3, 4]
    path = bed("c.bed", COUNTS[:, :5], sid=ids, bp_position=positions)
    assert open_dataset(path).feature_names == ["1:1:G:A", "1:2:G:A", "1:3:G:A", "1:3:G:A#2", "y"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_bim_and_a_fam_may_be_saved_as_windows_saves_them(encoding):
    bed("c.bed", COUNTS, iid=[f"é{k}" for k in range(23)])
    for path in Path("c.bim"), Path("c.fam"):
        text = path.read_text().replace("\t", "  ").replace(" 100 ", " 1e+02 ")
        path.write_bytes((text + "\n").replace("\n", "\r\n").encode(encoding))
    for name in "c", "c.fam":
        data = open_dataset(name)
        assert (data.shape, data.row_labels[0], data.X.variants.positions[0]) == (
            (23, 20),
            "é0",
            100,
        )


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("c.bim", None, "c.bed needs .*c.bim beside it"),
        ("c.fam", None, "c.bed needs .*c.fam beside it"),
        ("c.bed", None, "c.bed does not exist"),
        (
            "c.bed",
            lambda data: data[:-1],
            "has 122 bytes, but the 20 variants .* 23 samples .* 123",
        ),
        ("c.bed", lambda data: data[:2] + b"\0" + data[3:], "old, sample-major kind"),
        ("c.bed", lambda data: b"chr1" + data, "does not begin as"),
        ("c.bim", lambda data: b"CHR SNP CM BP A1 A2\n" + data, "line 1 has 'BP' for a position"),
        ("c.fam", lambda data: data.replace(b"s3 ", b""), "c.fam: line 4 has 5 column"),
        ("c.fam", lambda data: b"FID IID PAT MAT SEX PHENO\n" + data, "line 1 is a header"),
        ("c.fam", lambda data: b"V1 V2 V3 V4 V5 V6\n" + data, "line 1 is a header"),
        ("c.fam", lambda data: b"0 1 2 3 4 5\n" + data, "line 1 is a header"),
        ("c.fam", lambda data: data.replace(b"f1 s3", b"#f1 s3"), "line 4 is a row that begins"),
        ("c.bim", lambda data: data.replace(b"\tG", b"", 1), "line 1 has 5 columns, but line 2"),
        ("c.bim", lambda data: data.replace(b"rs2", b"rs2 b"), "line 3 has 7 .* no space"),
        ("c.fam", lambda data: b"\n", "c.fam: it is empty"),
        ("c.fam", lambda data: data.replace(b"-9", b"tall", 1), "'s0', is 'tall'"),
    ],
)
def test_a_faulty_set_is_named(name, change, message):
    bed("c.bed", COUNTS)
    Path(name).write_bytes(change(Path(name).read_bytes())) if change else Path(name).unlink()
    with pytest.raises((DataError, FileNotFoundError), match=message):
        open_dataset("c.bed")


def test_a_row_with_more_cells_than_the_others_is_warned_of():
    bed("c.bed", COUNTS)
    Path("c.fam").write_text(Path("c.fam").read_text().replace("s3 ", "s 3 "))
    with pytest.warns(UserWarning, match="line 4 has 7 columns, but line 1 has 6"):
        open_dataset("c.bed")


def test_files_side_by_side_need_the_same_samples_and_to_be_genotypes():
    bed("a.bed", COUNTS)
    write_dataset("plain.zarr", COUNTS[:, :0:-1] > 0, None)
    for other, message in (
        (bed("b.bed", COUNTS[1:]), "b.bed: its samples differ .*it has 22, where that has 23"),
        (
            bed("c.bed", COUNTS, iid=[f"s{k ^ 1}" for k in range(23)]),
            "1 is 'f0 s1' here, and 'f0 s0'",
        ),
        ("a.bim", "a.bed is given twice"),
        ("plain.zarr", "neither a PLINK set nor"),
    ):
        with pytest.raises(DataError, match=message):
            open_dataset(["a.bed", other])


def test_a_set_that_changes_after_it_was_opened_is_refused():
    data = open_dataset(bed("c.bed", COUNTS))
    Path("c.bed").write_bytes(Path("c.bed").read_bytes()[:-1] + b"\0")
    with pytest.raises(DataError, match="changed while"):
        OrderedLasso().fit(data.X, trait(COUNTS))


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", ["c.bed", "c.vcz"])
@pytest.mark.slow
def test_workers_read_them_by_url(tmp_path, client, name, ranges):
    bed("c.bed", COUNTS), vcz("c.vcz", COUNTS)
    expected = OrderedLasso(0.05, tol=1e-10).fit(imputed(COUNTS), trait(COUNTS))
    with web.serving(tmp_path, ranges=ranges) as site:
        X = open_dataset(f"{site.url}/{name}").X
        model = OrderedLasso(0.05, tol=1e-10, client=client).fit(X, trait(COUNTS))
        assert_allclose(model.predict(X), expected.predict(imputed(COUNTS)), atol=1e-6)
