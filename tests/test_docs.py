"""The manual is true: its examples run and print what they say, and its links lead somewhere."""

import inspect
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from matplotlib import pyplot

from dask_ol2 import load_model
from tests.cluster.rig import PATIENCE, environment, own_cluster
from tests.storage import bucket

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
#: A comment after a call of print is its exact output.
CLAIM = re.compile(r"\s*print\(.*\)  # (.*)")


def blocks(page, language):
    """Each is padded to its place in the page, so that a traceback gives the page's line."""
    text = page.read_text("utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(3)) + re.sub(f"(?m)^{found[1]}", "", found[3])
        for found in FENCE.finditer(text)
        if found[2] == language
    ]


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def marked(page):
    """Examples that start a cluster or a bucket are slow."""
    starts_one = re.search("client=client|s3://", "".join(blocks(page, "python")))
    return pytest.param(page, marks=[pytest.mark.slow] if starts_one else [])


@each([marked(page) for page in PAGES if blocks(page, "python")])
def test_the_examples_run_in_order_and_print_what_they_claim(page, tmp_path, monkeypatch):
    examples = blocks(page, "python")
    code = "".join(examples)
    assert set(re.findall(r"(\w+)://", code)) <= {"s3"}, "only a bucket has a stand-in here"
    monkeypatch.chdir(tmp_path)
    printed = {}

    def record(*values):
        printed[inspect.currentframe().f_back.f_lineno] = " ".join(map(str, values))

    names = {"print": record}
    with ExitStack() as stack:
        stack.callback(pyplot.close, "all")
        if "s3://" in code:
            endpoint = stack.enter_context(bucket.serving()).endpoint
            patch = stack.enter_context(pytest.MonkeyPatch.context())
            patch.setenv("S3_ENDPOINT", endpoint)
            # An example that names no endpoint must not go to Amazon's either.
            patch.setenv("AWS_ENDPOINT_URL", endpoint)
            patch.setenv("AWS_ACCESS_KEY_ID", bucket.KEY)
            patch.setenv("AWS_SECRET_ACCESS_KEY", bucket.SECRET)
        if "client=client" in code:
            names["client"] = stack.enter_context(own_cluster(0))
            names["cluster"] = names["client"].cluster
        for example in examples:
            exec(compile(example, str(page), "exec"), names)

    claimed = {
        number: claim[1]
        for example in examples
        for number, line in enumerate(example.splitlines(), 1)
        if (claim := CLAIM.fullmatch(line))
    }
    assert {number: printed.get(number) for number in claimed} == claimed


@each(PAGES)
def test_no_example_escapes_by_a_fence_of_another_name(page):
    assert "```" not in prose(page)
    assert {found[2] for found in FENCE.finditer(page.read_text("utf-8"))} <= {"python", "sh"}


@pytest.mark.slow
def test_the_quick_start_runs_as_typed(tmp_path):
    # Stand-ins for what would build a virtual environment, or start this suite again.
    stand_ins = {
        "scripts/run.sh": 'PATH="$INSTALLED" exec dask-ol2 "$@"',
        "scripts/test.sh": "",
        ".venv-run/bin/activate": 'export PATH="$INSTALLED"',
    }
    for name, body in stand_ins.items():
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)
    installed = environment()
    commands = "".join(blocks(ROOT / "README.md", "sh"))

    # As in a fresh clone, nothing is on the PATH until the commands put it there.
    done = subprocess.run(
        ["/bin/sh", "-ec", commands],
        cwd=tmp_path,
        env=installed | {"INSTALLED": installed["PATH"], "PATH": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=5 * PATIENCE,  # Five programs run in turn.
    )

    assert done.returncode == 0, done.stderr
    assert "20 of the 20 true features" in done.stdout
    assert load_model(tmp_path / "diabetes.model").n_features_in_ == 10
    assert len((tmp_path / "predictions.csv").read_text().splitlines()) == 1 + 442
    assert (tmp_path / "coefficients.png").read_bytes().startswith(b"\x89PNG")


@each(PAGES)
def test_relative_links_and_their_anchors_resolve(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in link:
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(link)
    assert not broken


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", prose(ROOT / "README.md")))
    assert linked == {page.name for page in PAGES[1:]}
