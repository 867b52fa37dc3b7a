"""etcd, the API server, its controllers and the dask-kubernetes operator, as processes."""

import importlib.util
import json
import os
import secrets
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

API = "https://127.0.0.1:6443"
#: The top of the pods' own subnet, so that they need no route to a service.
SERVICE_RANGE = "10.0.0.224/27"
OPERATOR = "dask-operator"
#: Seconds. Only a failing trial waits this long.
PATIENCE = 420


def until(condition: Callable[[], T | None], what: str) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {PATIENCE} s for {what}.")
        time.sleep(0.5)
    return found


@dataclass(frozen=True)
class Plane:
    folder: Path
    token: str

    @property
    def config(self) -> Path:
        return self.folder / "admin.json"

    @property
    def certificate(self) -> tuple[Path, Path]:
        return self.folder / "tls.crt", self.folder / "tls.key"

    def write_config(self, file: Path, token: str) -> None:
        cluster = {"server": API, "certificate-authority": str(self.certificate[0])}
        context = {"cluster": "trial", "user": "trial", "namespace": "default"}
        parts = {"cluster": cluster, "user": {"token": token}, "context": context}
        content = {f"{kind}s": [{"name": "trial", kind: part}] for kind, part in parts.items()}
        head = {"apiVersion": "v1", "kind": "Config", "current-context": "trial"}
        file.write_text(json.dumps(head | content))

    def run(self, line: str, check: bool = True) -> str:
        env = os.environ | {"KUBECONFIG": str(self.config)}
        done = subprocess.run(
            line.split(), cwd=self.folder, env=env, capture_output=True, text=True
        )
        if check and done.returncode:
            raise RuntimeError(f"{line}\n{done.stderr}")
        return done.stdout.strip()


def _chart() -> Path:
    package = importlib.util.find_spec("dask_kubernetes")
    assert package is not None, "dask-kubernetes is in the test extra"
    return Path(str(package.origin)).parent / "operator/deployment/helm/dask-kubernetes-operator"


@contextmanager
def running(folder: Path, address: str) -> Iterator[Plane]:
    """`address` is this host's, as the pods see it."""
    folder.mkdir(mode=0o700)
    plane = Plane(folder, secrets.token_hex())
    plane.write_config(plane.config, plane.token)
    (folder / "tokens.csv").write_text(f"{plane.token},admin,admin,system:masters\n")
    plane.run(
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=trial -keyout tls.key -out tls.crt "
        f"-addext subjectAltName=IP:127.0.0.1,IP:{address}"
    )
    with ExitStack() as stack:

        def start(name: str, flags: str, config: Path = plane.config) -> None:
            log = stack.enter_context(open(folder / f"{Path(name).name}.log", "w"))
            env = os.environ | {"KUBECONFIG": str(config)}
            line = [name, *flags.split()]
            stack.callback(subprocess.Popen(line, cwd=folder, env=env, stdout=log, stderr=log).kill)

        start("etcd", "--data-dir=etcd")
        start(
            "kube-apiserver",
            f"--etcd-servers=http://127.0.0.1:2379 --advertise-address={address} "
            "--bind-address=127.0.0.1 --tls-cert-file=tls.crt --tls-private-key-file=tls.key "
            "--token-auth-file=tokens.csv --authorization-mode=RBAC "
            "--service-account-key-file=tls.key --service-account-signing-key-file=tls.key "
            f"--service-account-issuer={API} --service-cluster-ip-range={SERVICE_RANGE} "
            # So `kubectl cp` reaches the node as a WebSocket, and not as SPDY.
            "--feature-gates=TranslateStreamCloseWebsocketRequests=false",
        )
        until(lambda: plane.run("kubectl get --raw /readyz", False) == "ok", "the API server")
        # The chart gives the operator's schemas and rights. The operator itself is a process here.
        plane.run(f"helm install trial {_chart()} --namespace {OPERATOR} --create-namespace")
        plane.run(f"kubectl scale --namespace {OPERATOR} deployment --all --replicas=0")
        alone = f"--kubeconfig={plane.config} --leader-elect=false --secure-port=0"
        start("kube-scheduler", alone)
        # Nothing renews the stand-in node's lease, so nothing may watch it.
        start(
            "kube-controller-manager",
            f"{alone} --controllers=*,-node-lifecycle-controller --flex-volume-plugin-dir=flex",
        )
        account = f"--namespace {OPERATOR} trial-dask-kubernetes-operator"
        token = plane.run(f"kubectl create token {account} --duration=3h")
        plane.write_config(config := folder / "operator.json", token)
        start(
            sys.executable,
            "-m kopf run -m dask_kubernetes.operator.controller --all-namespaces",
            config,
        )
        yield plane
