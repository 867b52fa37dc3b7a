import re
import sys
from dataclasses import replace

import pytest

from tests.cluster.rig import PATIENCE, ROOT, running


@pytest.mark.slow
def test_the_trial_takes_fits_through_so_many_faults_of_each_kind_that_needs_no_root(tmp_path):
    command = [sys.executable, ROOT / "scripts" / "fault_trial.py", "--strategy", "gram"]
    with running([*command, "--faults", 5, "--seed", 3], tmp_path / "log") as trial:
        code = trial.wait(3 * PATIENCE)
    report = (tmp_path / "log").read_text()
    assert code == 0, report
    counts = r"5 faults in mid-fit: [12] worker, [12] all-workers, [12] client, [12] scheduler"
    assert re.search(rf"(?s)\n{counts}\n.* 0 lost\n", report), report


@pytest.fixture
def study(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from faults.studies import Study

    study = Study("gram", tmp_path)
    study.write()
    return study


def test_the_trial_refuses_an_answer_that_is_not_the_undisturbed_one(study):
    fit = study.solve(None)
    near = replace(fit, coef=fit.coef * (1 + 1e-14))
    assert study.flaw(near, fit, exact=False) is None
    assert "bits differ" in study.flaw(near, fit, exact=True)
    assert "gap" in study.flaw(replace(fit, gap=0.1), fit, exact=False)
    assert "reports an objective" in study.flaw(replace(fit, coef=2 * fit.coef), fit, exact=False)
    assert "away" in study.flaw(fit, replace(fit, coef=2 * fit.coef), exact=False)


def test_the_trial_notices_saved_work_that_was_done_again(study, tmp_path):
    from faults.saved import Saved

    folder = tmp_path / "saved"
    study.solve(folder)
    saved = Saved(folder)
    assert saved.flaw(study.solve(folder)) is None
    entry = min(folder.glob("moments-*"))
    entry.rename(tmp_path / "aside")
    assert entry.name in saved.flaw(study.solve(folder))
