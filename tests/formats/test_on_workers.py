"""Workers write the dataset that one process would, or fail as it would."""

import warnings

import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream

from dask_ol2 import DataError, convert
from tests.cluster.rig import DiesAt, own_cluster
from tests.formats.support import dense, layout

pytestmark = pytest.mark.slow


def drawn(rows, seed, levels=3):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(generator.standard_normal((rows, 30)).round(4)).add_prefix("x")
    frame["kind"] = [f"k{seed + code}" for code in generator.integers(levels, size=rows)]
    frame["who"], frame["w"] = [f"r{seed}-{k}" for k in range(rows)], generator.uniform(size=rows)
    for name in "x3", "kind":
        frame.loc[generator.uniform(size=rows) < 0.02, name] = None
    return frame.assign(y=frame.x0 + seed)


def saved(folder, kind, frames):
    paths = [folder / f"{k}.{kind}" for k in range(len(frames))]
    for path, frame in zip(paths, frames, strict=True):
        if kind == "csv":
            frame.to_csv(path, index=False)
        else:
            frame.to_parquet(path, index=False, row_group_size=3000)
    return paths


def contents(data):
    vectors = data.y, data.sample_weight, data.row_labels
    facts = data.feature_names, data.classes, data._preparation, layout(data.X)
    return [None if each is None else each[:].tolist() for each in vectors], facts


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("levels", "options"),
    [
        (3, {"missing": "drop", "weight": "w"}),
        (3, {"missing": "mean", "covariate": ["x5", "kind"]}),
        (400, {"missing": "mean"}),
    ],
    ids=["dropped", "filled", "sparse"],
)
def test_the_dataset_and_the_notes_are_those_of_one_process(
    tmp_path, client, kind, levels, options
):
    paths = saved(tmp_path, kind, [drawn(rows, k, levels) for k, rows in enumerate((9000, 2, 700))])
    found, notes = [], []
    with get_task_stream(client) as stream:
        for name, where in ("here", None), ("there", client):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found.append(
                    convert(paths, tmp_path / name, client=where, target="y", id="who", **options)
                )
            notes.append(sorted(str(each.message) for each in caught))
    assert {"ol2_read", "ol2_write"} <= {task["key"][0].partition("-")[0] for task in stream.data}
    assert notes[0] == notes[1] != []
    assert contents(found[0]) == contents(found[1])
    np.testing.assert_array_equal(dense(found[0].X), dense(found[1].X))
    names = [
        {p.relative_to(tmp_path / n) for p in (tmp_path / n).rglob("*")} for n in ("here", "there")
    ]
    assert names[0] == names[1]


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_bad_input_gets_the_same_error_and_leaves_nothing(tmp_path, client, kind):
    frames = [drawn(50, k).fillna({"x3": 0, "kind": "k"}) for k in range(3)]
    frames[2].loc[17, "x9"] = np.inf
    paths, errors = saved(tmp_path, kind, frames), []
    for where in None, client:
        with pytest.raises(DataError, match="'x9'") as caught:
            convert(paths, tmp_path / "out", client=where, target="y", id="who")
        errors.append(str(caught.value))
    assert errors[0] == errors[1]
    assert sorted(tmp_path.iterdir()) == paths


@pytest.mark.parametrize("step", ["ol2_read", "ol2_write"])
@pytest.mark.filterwarnings("ignore::dask_ol2.DataWarning")
def test_a_lost_worker_changes_nothing(tmp_path, step):
    paths = saved(tmp_path, "parquet", [drawn(9000, k) for k in range(3)])
    options = {"target": "y", "id": "who", "missing": "mean"}
    with own_cluster(1) as client:
        client.register_plugin(DiesAt(step, 1, tmp_path / "turns"))
        found = convert(paths, tmp_path / "there", client=client, **options)
    assert (tmp_path / "turns").stat().st_size > 1
    expected = convert(paths, tmp_path / "here", **options)
    np.testing.assert_array_equal(dense(found.X), dense(expected.X))
