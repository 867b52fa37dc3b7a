"""The job's three commands, with their own environments, as processes on loopback."""

import http.client
import json
import re
from contextlib import ExitStack, suppress

import numpy as np
import pytest

from dask_ol2 import OrderedElasticNet, load_model, write_dataset
from dask_ol2.storage.location import Location
from tests.cluster.certificates import write_certificates
from tests.cluster.rig import PATIENCE, environment, free_port, listening_hosts, running, until
from tests.deploy.manifests import invocation, pods, resources, settings
from tests.reference import regression
from tests.storage.bucket import KEY, SECRET, serving

pytestmark = pytest.mark.slow


class Stage:
    """Changes only what a pod's network and mounts would give it: hosts, ports and folders."""

    def __init__(self, folder, sources):
        self.folder, self.sources = folder, sources
        self.job = resources()["DaskJob"]
        self.pods = pods(self.job)
        self.ports = {port: free_port() for port in (8786, 8787, 8788)}

    def container(self, role):
        return self.pods[role]["spec"]["containers"][0]

    def local(self, role, text):
        service = self.pods["scheduler"]["metadata"]["name"]
        text = text.replace(f"//{service}:", "//127.0.0.1:").replace("0.0.0.0", "127.0.0.1")
        text = re.sub(r"(?<=[:=])878[678]$", lambda found: str(self.ports[int(found[0])]), text)
        for mount in self.container(role)["volumeMounts"]:
            if mount["name"] != "scratch":
                pattern = f"(^|(?<==)){mount['mountPath']}/"
                text = re.sub(pattern, f"{self.folder / mount['name']}/", text)
        return text

    def start(self, role):
        command, variables = invocation(self.pods[role], self.sources)
        variables = {name: self.local(role, value) for name, value in variables.items()}
        if role == "job":
            variables["DASK_OL2__EXPECTED_WORKERS"] = "1"  # one replica is rehearsed
        command = [self.local(role, word) for word in command]
        assert all("//127.0.0.1:" in word for word in command if re.search("(tcp|tls)://", word))
        assert role == "job" or "--host=127.0.0.1" in command
        return running(
            command, self.folder / f"{role}.log", environment(**variables), cwd=self.folder
        )

    def get(self, role, port_name, path):
        ports = {port["name"]: port["containerPort"] for port in self.container(role)["ports"]}
        connection = http.client.HTTPConnection("127.0.0.1", self.ports[ports[port_name]])
        with suppress(ConnectionError):
            connection.request("GET", path)
            with connection.getresponse() as response:
                return response.read() if response.status == 200 else None

    def is_healthy(self, role):
        probes = [
            self.container(role)[kind]["httpGet"] for kind in ("readinessProbe", "livenessProbe")
        ]
        return all(self.get(role, probe["port"], probe["path"]) for probe in probes)

    def log(self, role):
        return (self.folder / f"{role}.log").read_text()


@pytest.mark.parametrize("components", [(), ("bucket", "tls")], ids=["volume", "bucket and tls"])
def test_the_job_gives_a_certified_model(tmp_path, components):
    X, y = regression(200, 10)
    variables, options = settings(*components), None
    stage = Stage(tmp_path, {"dask-ol2-settings": variables})
    (tmp_path / "data").mkdir()
    with ExitStack() as stack:
        if components:
            bucket = stack.enter_context(serving())
            options = bucket.options
            bucket.files.makedirs("my-bucket", exist_ok=True)
            stage.sources["dask-ol2-storage"] = {
                "AWS_ACCESS_KEY_ID": KEY,
                "AWS_SECRET_ACCESS_KEY": SECRET,
                "FSSPEC_S3_ENDPOINT_URL": bucket.endpoint,
                "AWS_ENDPOINT_URL": bucket.endpoint,
            }
            write_certificates(tmp_path / "tls")
        data, saved, model = (
            stage.local("job", variables[name]) for name in ("DATA", "CHECKPOINT", "MODEL")
        )
        write_dataset(data, X, y, storage_options=options)

        # The operator starts them all at once.
        job, worker, scheduler = (
            stack.enter_context(stage.start(role)) for role in ("job", "worker", "scheduler")
        )
        assert job.wait(PATIENCE) == 0, "\n".join(map(stage.log, stage.pods))
        report = json.loads(re.search(r"^\{.*\}$", stage.log("job"), re.S | re.M)[0])
        assert report["converged"]
        assert report["gap"] <= 1e-6
        expected = OrderedElasticNet(float(variables["ALPHA"])).fit(X, y)
        found = load_model(model, storage_options=options)
        np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-4)
        assert (Location.of(saved, options) / "checkpoint.json").exists()

        until(lambda: stage.is_healthy("scheduler") and stage.is_healthy("worker"), "the probes")
        assert "workers" in json.loads(
            stage.get("scheduler", "http-dashboard", "/api/v1/adaptive_target")
        )
        assert listening_hosts([worker.pid, scheduler.pid]) == {"127.0.0.1"}
    assert re.search(r"Memory: +4.00 GiB", stage.log("worker"))
    assert re.search(f"Start worker at: +{variables['PROTOCOL']}://", stage.log("worker"))
    assert "Run out-of-band function" in stage.log("worker")  # the job did use this cluster
    assert SECRET not in "".join(map(stage.log, stage.pods))
