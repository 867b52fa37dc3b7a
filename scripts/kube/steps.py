"""What the trial does, in order, and what it checks."""

import json
import re
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import s3fs
from benchmarks.object_store import seaweed

from dask_ol2 import convert, load_model, open_dataset, write_dataset
from kube.control_plane import until
from kube.image import ROOT
from kube.manual import Manual, commands

ROWS, COLUMNS, FILES = 5000, 40, 4
#: The search that loses its pods. It streams, and so saves its progress often.
LONG_FIT = ["/data/long.zarr", "--cv=3", "--strategy=matrix_free", "--json"]
#: The fits that it must save before each fault, and after the last.
PROGRESS = 3


def check(is_so: object, what: str) -> None:
    if not is_so:
        raise AssertionError(f"It is not so that {what}.")
    print(f"         ✓ {what}")


def _table(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(ROWS, COLUMNS))).add_prefix("x")
    frame["shop"] = rng.choice([f"s{seed + k}" for k in range(3)], ROWS)
    return frame.assign(amount=frame.x0 - 2 * frame.x1 + rng.normal(size=ROWS))


def _report(log: str) -> Any:
    return json.loads(re.findall(r"(?ms)^\{.*?\}$", log)[-1])


@dataclass
class Trial:
    manual: Manual
    folder: Path
    address: str
    stack: ExitStack

    @property
    def volume(self) -> Path:
        return self.folder / "volume"

    def fit_here(self, *words: object) -> tuple[Any, Any]:
        """The model and the report of a fit with no cluster."""
        line = " ".join(map(str, words)).replace("/data/", f"{self.volume}/")
        program = self.folder.parent / "image/bin/dask-ol2"
        printed = self.manual.shell(f"{program} fit {line} -o here.model --force --json")
        return load_model(self.manual.folder / "here.model"), _report(printed)

    def check_model(self, found: Any, *words: object) -> Any:
        expected, report = self.fit_here(*words)
        is_same = np.allclose(found.coef_, expected.coef_, atol=1e-3) and found.coef_.any()
        check(found.converged_ and is_same, "the model is certified, and is that of one process")
        return report

    def complete(self, job: str) -> str:
        """Its last runner's log, once it has succeeded."""

        def ending() -> set[str]:
            (found,) = self.manual.objects(f"job --field-selector metadata.name={job}")
            return {c["type"] for c in found["status"].get("conditions", ())} & {
                "Complete",
                "Failed",
            }

        has_succeeded = until(ending, job) == {"Complete"}
        last = self.manual.objects(f"pod -l job-name={job} --sort-by .metadata.creationTimestamp")
        log = self.manual.kubectl(f"logs {last[-1]['metadata']['name']}")
        check(has_succeeded or print(log), f"{job} succeeded")
        return log

    def apply(self, kind: str) -> str:
        """Returns the job's name."""
        return re.findall(r"job.batch/(\S+)", self.manual.kubectl(f"apply -k deploy/jobs/{kind}"))[
            0
        ]

    def hurry_idle_clusters(self) -> None:
        """The operator must remove them itself, but need not wait ten minutes."""
        for cluster in self.manual.objects("daskcluster -l dask-ol2/job"):
            patch = """--type merge --patch '{"spec": {"idleTimeout": 1}}'"""
            self.manual.kubectl(f"patch daskcluster {cluster['metadata']['name']} {patch}")
        left = "daskcluster,pod -l 'dask-ol2/job,!dask-ol2/client'"
        until(lambda: not self.manual.objects(left), "idle clusters to go")
        check(
            self.manual.objects("job -l dask-ol2/job"), "the idle clusters went, and not the jobs"
        )


def setting_up(trial: Trial) -> None:
    spec = {"capacity": {"storage": "100Gi"}, "accessModes": ["ReadWriteMany"]}
    spec["hostPath"] = {"path": str(trial.volume)}
    volume = {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": "trial"}}
    trial.manual.kubectl("create -f -", json.dumps(volume | {"spec": spec}))
    trial.manual.follow("Setting up")
    until(lambda: trial.manual.objects("serviceaccount"), "the namespace's account")
    (sales := trial.manual.folder / "sales").mkdir()
    for k in range(FILES):
        _table(k).to_parquet(sales / f"{k}.parquet")
    trial.manual.follow("Getting data onto the volume")


def jobs(trial: Trial) -> None:
    manual = trial.manual
    printed = manual.follow("Convert, fit and predict")
    check("Planning for 4 worker(s)" in printed and _report(printed)["converged"], "the log tells")
    model = load_model(manual.folder / "sales.model")
    trial.check_model(model, "sales --target amount --alpha 0.01")
    found = pd.read_parquet(trial.volume / "predictions.parquet").prediction
    X = open_dataset(trial.volume / "datasets").X[:]
    check(np.allclose(found, X @ model.coef_ + model.intercept_), "the predictions are the model's")
    trial.hurry_idle_clusters()


def another_fit(trial: Trial) -> None:
    for _ in range(2):
        trial.manual.follow("Another fit")
        check(len(trial.manual.objects("job -l dask-ol2/job=fit")) == 2, "there are two fits")
        trial.check_model(load_model(trial.volume / "sparser.model"), "/data/datasets --alpha 0.1")
        (trial.volume / "sparser.model").unlink()
    trial.hurry_idle_clusters()


def lost_pods(trial: Trial) -> None:
    manual, rng = trial.manual, np.random.default_rng(0)
    X = rng.normal(size=(2000, 30))
    write_dataset(trial.volume / "long.zarr", X, X[:, :8].sum(axis=1) + rng.normal(size=len(X)))
    lines = ["fit", *LONG_FIT, "--output=/data/long model; $(false) *"]  # it must stay text
    (manual.folder / "deploy/jobs/fit/arguments.txt").write_text("\r\n".join(lines))
    job = trial.apply("fit")

    def saved() -> int:
        return len([*trial.volume.glob(f"checkpoint-{job}/*fit-*.npz")])

    def advance() -> None:
        wanted = saved() + PROGRESS
        until(lambda: saved() >= wanted, "the search to go on")

    for role in "worker", "scheduler", "runner":
        advance()
        own = f"dask.org/cluster-name={job},dask.org/component={role}"
        labels = f"job-name={job}" if role == "runner" else own
        pod, *_ = manual.objects(f"pod -l {labels} --field-selector status.phase=Running")
        manual.say(f"Deleting the {role}'s pod, with {saved()} fits saved")
        manual.kubectl(f"delete pod {pod['metadata']['name']}")
    advance()
    resumed = _report(trial.complete(job))
    model = load_model(trial.volume / "long model; $(false) *")
    whole = trial.check_model(model, *LONG_FIT[:-1])
    counts = f"{resumed['n_passes']:.0f} passes, where a whole search takes {whole['n_passes']:.0f}"
    check(resumed["n_passes"] < whole["n_passes"], f"the last runner resumed: it took {counts}")
    logs = manual.kubectl(f"logs -l job-name={job} --tail=-1")
    check("was lost;" in logs, "a log tells of the lost worker")
    is_told = "Error: The connection to the scheduler was lost" in logs and "Traceback" not in logs
    check(is_told, "the lost scheduler is a message")
    trial.hurry_idle_clusters()


def refits(trial: Trial) -> None:
    manual, datasets = trial.manual, trial.volume / "datasets"
    if not any(datasets.iterdir()):  # the jobs were skipped
        convert(manual.folder / "sales", datasets / "1.zarr", target="amount")
    manual.follow("A nightly refit")
    for seed, how in (8, "new"), (9, "replaced"):
        _table(seed).to_parquet(day := manual.folder / "day.parquet")
        convert(day, datasets / "2.zarr", target="amount", force=True)
        manual.kubectl(f"create job --from=cronjob/dask-ol2-refit {how}")
        passes = _report(trial.complete(how))["n_passes"]
        check(abs(passes - 1 / (FILES + 1)) < 0.02, f"it read only the {how} dataset: {passes:.2f}")
        trial.check_model(
            load_model(trial.volume / "sales.model"), "/data/datasets --checkpoint", how
        )


def dask_job(trial: Trial) -> None:
    convert(trial.manual.folder / "sales", trial.volume / "study.zarr", target="amount")
    for _ in range(2):
        trial.manual.follow("A DaskJob")
        trial.check_model(load_model(trial.volume / "study.model"), "/data/study.zarr --alpha 0.01")
        (trial.volume / "study.model").unlink()


def cleaning_up(trial: Trial) -> None:
    trial.manual.follow("Cleaning up")
    kinds = "pod,job,cronjob,daskjob,daskcluster,deployment,service,networkpolicy"
    until(lambda: not trial.manual.objects(kinds), "all to go")
    (claim,) = trial.manual.objects("persistentvolumeclaim")
    check("deletionTimestamp" not in claim["metadata"], "all has gone but the volume")


def bucket_and_tls(trial: Trial) -> None:
    manual, bucket = trial.manual, "my-bucket"
    options = trial.stack.enter_context(seaweed(trial.folder / "weed", trial.address, bucket))
    s3fs.S3FileSystem(**options).put(str(manual.folder / "sales"), f"{bucket}/sales", True)
    names = "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "FSSPEC_S3_ENDPOINT_URL"
    lines = map("{}={}\n".format, names, map(options.get, ("key", "secret", "endpoint_url")))
    (manual.folder / "storage.env").write_text("".join(lines))
    manual.follow("A bucket")
    manual.shell(commands("clusters.md")["TLS"][0].partition("address=")[0])
    manual.follow("TLS")
    manual.edit("kubernetes/kustomization.yaml", "components: []", "components: [bucket, tls]")
    shutil.copy(ROOT / "deploy/jobs/fit/arguments.txt", manual.folder / "deploy/jobs/fit")
    for kind in "convert", "fit", "predict":
        manual.edit(f"jobs/{kind}/arguments.txt", "/data/", f"s3://{bucket}/")
        log = trial.complete(trial.apply(kind))
        check("Planning for 4" in log and options["secret"] not in log, "its workers did the work")
        trial.hurry_idle_clusters()
    model = load_model(f"s3://{bucket}/sales.model", storage_options=options)
    trial.check_model(model, "sales --target amount --alpha 0.01")
    found = pd.read_parquet(f"s3://{bucket}/predictions.parquet", storage_options=options)
    check(len(found) == FILES * ROWS, "every row has its prediction")


STEPS: dict[str, Callable[[Trial], None]] = {
    step.__name__: step
    for step in (
        setting_up,
        jobs,
        another_fit,
        lost_pods,
        refits,
        dask_job,
        cleaning_up,
        bucket_and_tls,
    )
}
