"""The habits that all the commands share."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fsspec
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import dask_ol2
from dask_ol2.cli import flags, main
from dask_ol2.driver.planner import STRATEGIES
from dask_ol2.estimators import families

PROGRAM = [sys.executable, "-m", "dask_ol2.cli"]


def test_help_imports_no_heavy_library():
    code = (
        "import sys; from dask_ol2.cli import main\n"
        "for words in [], *([name] for name in main.commands):\n"
        "    main([*words, '--help'], standalone_mode=False)\n"
        "heavy = 'numpy dask distributed sklearn scipy zarr pyarrow matplotlib'.split()\n"
        "sys.exit(' '.join(set(heavy) & set(sys.modules)) or 0)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("Examples:") == 9


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--alpha 0.1 --standardize", "--loss logistic --covariate a"])
def test_describing_a_model_or_mistyping_a_path_imports_no_heavy_library(run, table, flags):
    run(f"fit kind.csv --target kind {flags} -o m")
    good = ["coef m", "coef m --json", "info m"]
    bad = ["coef x", "info x", "fit x", "fit y.csv --target-file x", "predict m x", "convert x z"]
    code = (
        "import sys; from dask_ol2.cli import main\n"
        f"for line in {[*good, *bad, 'plot x -o x.png']}:\n"
        "    main(line.split(), standalone_mode=False)\n"
        "heavy = 'dask distributed sklearn scipy zarr pyarrow pandas'.split()\n"
        "sys.exit(' '.join(set(heavy) & set(sys.modules)) or 0)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("Error:")) == (0, 7), result.stderr
    assert result.stdout == "".join(run(line).stdout for line in good)


def test_the_version_is_the_packages(run):
    assert run("--version").stdout == f"dask-ol2 {dask_ol2.__version__}\n"


def test_the_choices_are_the_librarys():
    assert flags.SEQUENCES == families.NAMES
    assert list(flags.STRATEGIES) == ["auto", *STRATEGIES]


def test_the_manual_names_every_flag():
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
    names = {name for c in main.commands.values() for param in c.params for name in param.opts}
    assert [name for name in names if name.startswith("--") and name not in manual] == []


def test_inputs_and_outputs_may_be_urls(run, table, tmp_path):
    url = f"memory://{tmp_path.name}"
    run(f"convert y.csv {url}/d.zarr --target y")
    fitted = run.json(f"fit {url}/d.zarr --alpha 0.1 -o {url}/m")
    assert run.json(f"info {url}/m")["objective"] == fitted["objective"]
    assert "--force" in run.error(f"fit y.csv -o {url}/m")
    run(f"predict {url}/m y.csv -o {url}/p.csv")
    with fsspec.open(f"{url}/p.csv", "rt") as file:
        assert file.read() == run(f"predict {url}/m {url}/d.zarr").stdout
    fsspec.filesystem("memory").rm(url, recursive=True)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("fit memory://user:hunter22@absent/d.csv", 1),
        ("fit memory://absent/d.csv?token=hunter22", 1),
        ("fit memory://absent/hunter22.csv --storage-option secret=hunter22", 1),
        ("fit d.csv --storage-option hunter22", 2),
        ("fit d.csv --storage-option secret hunter22", 2),
        ("fit d.csv --storage-option secret= hunter22", 2),
        ("fit d.csv --storage-option config={hunter22", 2),
        ("fit d.csv memory://user:hunter22@absent", 1),
    ],
)
def test_no_message_repeats_a_secret(run, line, code):
    assert "hunter22" not in run.error(line, code=code)


def test_a_model_file_holds_no_secret(run, table):
    run("fit y.csv --target y --alpha 1 -o m --storage-option secret=hunter22")
    assert b"hunter22" not in Path("m").read_bytes()


def test_storage_options_get_their_types_and_secrets_stay_text():
    pairs = ["anon=true", "port=21", "password=0123", 'client={"a": 1}', "url=a=b"]
    words = ["d.csv", *(f"--storage-option={pair}" for pair in pairs)]
    found = main.commands["fit"].make_context("fit", words).params["storage_options"]
    assert found == {"anon": True, "port": 21, "password": "0123", "client": {"a": 1}, "url": "a=b"}


def test_a_name_cannot_steer_the_terminal(run):
    dask_ol2.write_dataset("d.zarr", np.eye(2), ["\x1b]0;title\x07", "two\nlines"])
    assert r"\x1b]0;title\x07, two\nlines" in run("info d.zarr").stdout


def test_a_narrow_locale_still_gets_a_summary_and_a_utf8_table(run):
    Path("d.csv").write_text("遺伝子,量\n1,2\n2,4\n3,7\n", "utf-8")
    narrow = CliRunner(charset="latin-1")
    fitted = narrow.invoke(main, ["fit", "d.csv", "--target", "量", "--alpha", "0.1", "-o", "m"])
    assert (fitted.exit_code, r"\u91cf" in fitted.stdout) == (0, True)
    assert "遺伝子".encode() in narrow.invoke(main, ["coef", "m"]).stdout_bytes


def test_a_closed_pipe_ends_quietly(run, table):
    run("fit y.csv --target y --alpha 1 -o m")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*PROGRAM, "coef", "m"], **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "where"), [(signal.SIGINT, "--workers=1"), (signal.SIGTERM, "--json")]
)
def test_a_signal_ends_a_fit_with_one_line_and_nothing_left(run, stop, where):
    generator = np.random.default_rng(0)
    np.savetxt("slow.csv", generator.normal(size=(300, 400)), fmt="%.3f", delimiter=",")
    words = ["fit", "slow.csv", "--target", "x1", "--cv", "100", "--quiet", "-o", "m", where]
    with psutil.Popen(
        [*PROGRAM, *words],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:

        def under_way():
            if where == "--workers=1":
                return len(process.children()) > 1  # a resource tracker, and the worker
            return any(Path(tempfile.gettempdir()).glob("*/data.zarr"))

        while process.poll() is None and not under_way():
            time.sleep(0.05)
        os.killpg(process.pid, stop)  # as a terminal does, to the worker too
        assert process.stderr.read() == b"Interrupted.\n"
    assert process.returncode == 128 + stop
    assert not Path("m").exists()
