import ast
import dataclasses
import doctest
import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path as FilePath

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpydoc.docscrape import NumpyDocString

import dask_ol2
from dask_ol2 import docstrings, plots, sequences
from dask_ol2.datasets.dataset import Dataset
from dask_ol2.driver.planner import Plan
from dask_ol2.fitting.path import Path
from dask_ol2.results import History, Result

#: Users are handed these, and never build them.
RETURNED = [Result, History, Path, Plan, Dataset]
EXPORTED = [
    value
    for module in (dask_ol2, sequences, plots)
    for name in module.__all__
    if callable(value := getattr(module, name))
]
CLASSES = [value for value in EXPORTED if inspect.isclass(value)]
ESTIMATORS = [kind for kind in CLASSES if hasattr(kind, "fit")]
#: Each once, though many classes inherit it. scikit-learn documents its own.
METHODS = list(
    {
        method.__qualname__: method
        for kind in CLASSES
        for name, method in inspect.getmembers(kind, inspect.isroutine)
        if not name.startswith("_")
        if (getattr(method, "__module__", None) or "").startswith("dask_ol2")
    }.values()
)
CALLED = [
    value
    for value in EXPORTED + METHODS
    if not (inspect.isclass(value) and issubclass(value, Exception))
]


def each(values):
    return pytest.mark.parametrize("public", values, ids=lambda value: value.__qualname__)


def section(public, name):
    """Its entries, every one of which has a type and a description."""
    entries = NumpyDocString(inspect.cleandoc(public.__doc__))[name]
    assert [entry for entry in entries if not (entry.type and entry.desc)] == []
    return entries


def documented_attributes(kind):
    return sorted(entry.name for entry in section(kind, "Attributes"))


def visible(names):
    return sorted(name for name in names if not name.startswith("_"))


def test_the_methods_that_users_call_are_among_those_checked():
    wanted = "fit partial_fit predict decision_function score value prox textbook"
    assert {method.__name__ for method in METHODS} >= set(wanted.split())


@each(CALLED)
def test_the_documented_parameters_and_defaults_are_those_of_the_signature(public):
    documented = []
    for entry in section(public, "Parameters"):
        default = entry.type.partition(", default=")[2]
        value = ast.literal_eval(default) if default else inspect.Parameter.empty
        documented.append((entry.name, repr(value)))
    assert documented == [
        ("**" * (parameter.kind is parameter.VAR_KEYWORD) + name, repr(parameter.default))
        for name, parameter in inspect.signature(public).parameters.items()
        if name != "self"
    ]


@each([value for value in CALLED if not inspect.isclass(value)])
def test_a_function_says_what_it_returns(public):
    returns_something = inspect.signature(public).return_annotation is not None
    assert len(section(public, "Returns")) == returns_something


@each(ESTIMATORS)
@pytest.mark.slow
def test_the_documented_attributes_are_those_that_a_fit_leaves(public):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    first = next(iter(inspect.signature(public).parameters))
    model = public(**{"alpha": {"alpha": 0.1}, "alphas": {"alphas": [0.1]}}.get(first, {}))
    if first == "fdr":
        model.set_params(loss="logistic")  # the one that leaves classes_
    y = 1 * (X["a"] > 0)
    if "Cox" in public.__name__:
        model.fit(X, np.c_[np.arange(30), y], strata=np.arange(30) % 2)
    else:
        model.fit(X, y)
    left = vars(model).keys() - model.get_params().keys()
    if "estimators_" in documented_attributes(public):
        several = model.set_params(loss="squared") if first == "fdr" else model
        left |= {"estimators_"} & vars(several.fit(X, X)).keys()
    assert documented_attributes(public) == visible(left)


@each([*RETURNED, dask_ol2.OrderedPenalty, dask_ol2.WeightedPenalty])
def test_the_documented_attributes_are_the_fields_and_properties(public):
    fields = dataclasses.fields(public) if dataclasses.is_dataclass(public) else ()
    properties = [name for name, value in inspect.getmembers(public) if not callable(value)]
    assert documented_attributes(public) == visible({*properties, *(f.name for f in fields)})


@each(EXPORTED + METHODS + RETURNED)
@pytest.mark.slow
def test_the_example_runs_and_prints_what_it_shows(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    assert not re.search(r"\$\w", public.__doc__)
    text = "\n".join(NumpyDocString(inspect.cleandoc(public.__doc__))["Examples"])
    example = doctest.DocTestParser().get_doctest(text, {}, public.__qualname__, None, None)
    assert any(step.want for step in example.examples)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    failed = runner.run(example, out=report.append).failed
    pyplot.close("all")
    assert not failed, "".join(report)


def test_every_shared_text_is_used():
    files = FilePath(dask_ol2.__file__).parent.rglob("*.py")
    source = "\n".join(file.read_text(encoding="utf-8") for file in files)
    assert set(re.findall(r'^[ "]*\$(\w+)$', source, re.MULTILINE)) == docstrings.TEXTS.keys()


def test_documented_functions_and_classes_pickle_by_name():
    assert all(pickle.loads(pickle.dumps(public)) is public for public in EXPORTED + RETURNED)


def test_filling_works_where_python_strips_docstrings():
    code = (
        "from dask_ol2.docstrings import filled\n"
        "@filled\n"
        "def f():\n"
        "    '$p'\n"
        "    return 1\n"
        "print(f(), f.__doc__)"
    )
    done = subprocess.run([sys.executable, "-OO", "-c", code], capture_output=True, text=True)
    assert done.stdout == "1 None\n", done.stderr
