"""Lassos of a PLINK set beside adelie, and one fit of a set that is far larger than the workers."""

import json
import os
import subprocess
import sys
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.model_selection import KFold

from benchmarks.cohorts import cohort, counts_of
from benchmarks.common import MIB, Run, heading, row, timed, verdict, watched_cluster
from dask_ol2 import (
    OrderedElasticNet,
    OrderedLassoCV,
    OrderedPenalty,
    hstack,
    open_dataset,
    sequences,
    solve_path,
)

ROOT = Path(__file__).parents[2]
GAP, ALPHAS = 1e-6, 50
TOLERANCES = tuple(10.0**-k for k in range(12, 21))
#: The peer's environment must not see ours.
_APART = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def _adelie_python() -> Path:
    """adelie needs NumPy 1."""
    folder = ROOT / ".venv-adelie"
    if not (folder / "stamp").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        install = "-m", "pip", "install", "--quiet", "adelie", "numpy<2"
        subprocess.run([folder / "bin/python", *install], check=True, env=_APART)
        (folder / "stamp").touch()
    return folder / "bin/python"


def _pulls(X: Any, residuals: Any) -> Any:
    return np.hstack([residuals @ X[:, k : k + 2000] for k in range(0, X.shape[1], 2000)])


def _worst_gap(X: Any, y: Any, alphas: Any, coefs: Any) -> float:
    """Of a path on all the rows, with the best intercepts."""
    used = np.abs(coefs).sum(axis=0).nonzero()[0]
    r = y - coefs[:, used] @ X[:, used].T
    r, weights = r - r.mean(axis=1, keepdims=True), len(y) * alphas
    primal = (r * r).sum(axis=1) / 2 + weights * np.abs(coefs).sum(axis=1)
    r /= np.maximum(1, np.abs(_pulls(X, r)).max(axis=1) / weights)[:, None]
    return float((1 - (r @ y - (r * r).sum(axis=1) / 2) / primal).max())


class _Contest:
    def __init__(self, run: Run, bed: Path) -> None:
        self.bed, self.y, self._folder = bed, open_dataset(bed).y, run.folder
        self.X, self._counts = counts_of(bed, self.y.size), bed.with_suffix(".npy")
        self.alpha_max = np.abs(_pulls(self.X, self.y - self.y.mean())).max() / self.y.size
        if not self._counts.exists():
            np.save(self._counts, self.X)

    def adelie(self, alphas: Any, weights: Any, tol: float) -> tuple[float, Any]:
        job, output = self._folder / "adelie-job.npz", self._folder / "adelie-paths.npz"
        np.savez(job, y=self.y, alphas=alphas, weights=weights)
        script = _adelie_python(), ROOT / "scripts/adelie_paths.py"
        command = [*script, self._counts, job, str(tol), output]
        done = subprocess.run(command, check=True, env=_APART, stdout=subprocess.PIPE, text=True)
        return float(done.stdout.split()[-1]), sp.load_npz(output)[: alphas.size].toarray()

    def adelie_to_the_gap(self, alphas: Any) -> tuple[float, float]:
        """The loosest tolerance at which its path on all the rows has the gap, and the seconds."""
        for tol in TOLERANCES:
            seconds, coefs = self.adelie(alphas, np.ones((1, self.y.size)), tol)
            if _worst_gap(self.X, self.y, alphas, coefs) <= GAP:
                return tol, seconds
        raise RuntimeError("adelie reached the gap with none of its tolerances.")

    def report(self, label: str, alphas: Any, ours: Any, theirs: Any, least: float) -> None:
        (seconds, coefs), (tol, peer) = ours, theirs
        met = peer >= least * seconds and _worst_gap(self.X, self.y, alphas, coefs) <= GAP
        times = f"{seconds:.1f}", f"{peer:.1f}", f"{tol:g}", f"{peer / seconds:.2f}"
        row(label, np.count_nonzero(coefs[-1]), *times, f"≥ {least:g}×: {verdict(met)}")


def _search(contest: _Contest) -> float:
    alphas, y = contest.alpha_max * np.geomspace(1, 1 / 10, ALPHAS), contest.y
    folds = list(KFold(5, shuffle=True, random_state=0).split(y))

    def ours() -> Any:
        model = OrderedLassoCV(alphas, sequence="constant", cv=folds, progress=False)
        return model.fit(open_dataset(contest.bed).X, y).coef_path_.T

    tol, _ = contest.adelie_to_the_gap(alphas)
    weights = [np.ones(y.size), *(np.bincount(train, minlength=y.size) for train, _ in folds)]
    seconds, _ = contest.adelie(alphas, np.array(weights), tol)
    contest.report("search to α_max/10", alphas, timed(ours), (tol, seconds), 3)
    return seconds


@cache  # two tables have the default search
def _command(*arguments: Any) -> tuple[float, Any]:
    command = [
        sys.executable,
        "-m",
        "dask_ol2.cli",
        "fit",
        *map(str, arguments),
        "--json",
        "--quiet",
    ]
    seconds, done = timed(partial(subprocess.run, command, check=True, stdout=subprocess.PIPE))
    return seconds, json.loads(done.stdout)


def _default_search(bed: Path, peer: float | None) -> None:
    files = "--target-file", bed.with_suffix(".pheno"), "--covariate-file", bed.with_suffix(".cov")
    (plain, facts), (seconds, more) = _command(bed), _command(bed, *files)
    against = ("",) * 4
    if peer is not None:
        met = verdict(plain <= 3 * peer and facts["converged"])
        against = f"{peer:.1f}", "", f"{peer / plain:.2f}", f"≥ 1/3: {met}"
    row("the command's default search", facts["n_nonzero"], f"{plain:.1f}", *against)
    met = verdict(seconds <= 1.3 * plain and more["converged"])
    target = f"{seconds / plain:.2f}× that, ≤ 1.3: {met}"
    row("the same, with 10 covariates", more["n_nonzero"], f"{seconds:.1f}", "", "", "", target)


def _from_pgen(bed: Path) -> None:
    copy, data = bed.with_name("calls.pgen"), open_dataset(bed)
    line = "plink2", "--bfile", bed.with_suffix(""), "--make-pgen", "--out", copy.with_suffix("")
    subprocess.run(line, check=True, capture_output=True)
    net = OrderedPenalty(0.5 * data.y.size * sequences.bh(data.shape[1]))
    top = solve_path(data.X, data.y, net, alphas=1, fit_intercept=True, progress=False).alphas[0]
    heading("The command, from .bed and from .pgen", "work", ".bed, s", ".pgen, s", "target")
    for label, flags in ("a fit at α_max/4", ("--alpha", top / 4)), ("the default search", ()):
        (old, _), (new, facts) = _command(bed, *flags), _command(copy, *flags)
        met = verdict(new <= 1.5 * old and facts["converged"])
        row(label, f"{old:.1f}", f"{new:.1f}", f"{new / old:.2f}×, ≤ 1.5: {met}")


def _tall(run: Run) -> None:
    data = open_dataset(cohort(run, run.scaled(200_000), 1500))
    heading(
        "A lasso search of {:,} × {:,} genotypes".format(*data.shape),
        "workers",
        "passes",
        "seconds",
    )
    for workers in 1, 2:
        with watched_cluster(workers, 2048 * MIB):
            seconds, model = timed(partial(OrderedLassoCV(patience=5).fit, data.X, data.y))
        row(workers, f"{model.n_passes_:.1f}", f"{seconds:.1f}")


def _large(run: Run) -> None:
    bed = cohort(run, 50_000, run.scaled(400_000))
    covariates, y = (np.loadtxt(bed.with_suffix(e), skiprows=1)[:, 1:] for e in (".cov", ".pheno"))
    X, free = hstack([covariates, open_dataset(bed).X]), list(range(covariates.shape[1]))
    alpha = _emptying_alpha(bed, covariates, y[:, 0]) / 8
    with watched_cluster(2, 2048 * MIB) as cluster:
        model = OrderedElasticNet(alpha, unpenalized=free, progress=False)
        seconds, _ = timed(partial(model.fit, X, y[:, 0]))
        met = model.converged_ and model.n_passes_ <= 8 and not cluster.restarts
        columns = "matrix", "active", "gap", "passes", "seconds", "peak of a worker, MiB", "target"
        heading("An elastic net at α_max/8, with 10 covariates, on two workers of 2 GiB", *columns)
        active, cost = np.count_nonzero(model.coef_) - len(free), f"{model.n_passes_:.1f}"
        figures = active, f"{model.gap_:.1e}", cost, f"{seconds:.1f}", cluster.peak_mib
        row("{:,} × {:,}".format(*X.shape), *figures, f"≤ 8 passes, no restart: {verdict(met)}")


def _emptying_alpha(bed: Path, covariates: Any, y: Any) -> float:
    X = open_dataset(bed).X
    Z = np.c_[np.ones(y.size), covariates]
    rest = y - Z @ np.linalg.lstsq(Z, y)[0]
    net = OrderedPenalty(0.5 * y.size * sequences.bh(X.shape[1]))
    return float(solve_path(X, rest, net, alphas=1, fit_intercept=True, progress=False).alphas[0])


def main(run: Run) -> None:
    if any(map(run.wants, ("search", "default"))):
        bed = cohort(run, 5000, run.scaled(100_000))
        columns = "work", "active", "ours, s", "adelie, s", "its tol", "times as fast", "target"
        heading("5,000 × 100,000 genotypes, to a gap of 1e-6", *columns)
        peer = _search(_Contest(run, bed)) if run.wants("search") else None
        if run.wants("default"):
            _default_search(bed, peer)
    if run.wants("pgen"):
        _from_pgen(cohort(run, 5000, run.scaled(100_000)))
    if run.wants("tall"):
        _tall(run)
    if run.wants("large"):
        _large(run)
