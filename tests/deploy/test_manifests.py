import copy
import functools
import importlib.util
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import jsonschema
import pytest
import yaml

import dask_ol2
from dask_ol2.cluster.local import WORKER_ENVIRONMENT
from tests.cluster.rig import PATIENCE, ROOT, free_port
from tests.deploy.manifests import FOLDER, invocation, pods, read, resources, settings

CUSTOM = ["DaskCluster", "DaskAutoscaler", "DaskJob"]


def closed(schema):
    """The API server drops unknown fields in silence, so here they are forbidden."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: closed(part) for name, part in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    return schema


@functools.cache
def validator(kind):
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    (file,) = package.glob(f"operator/deployment/helm/*/crds/{kind.lower()}.yaml")
    definition = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    schema = version["schema"]["openAPIV3Schema"]
    schema["properties"] |= {
        "apiVersion": {"enum": [f"{definition['group']}/{version['name']}"]},
        "kind": {"enum": [definition["names"]["kind"]]},
        "metadata": {
            "properties": {"name": {"type": "string"}, "labels": {"type": "object"}},
            "required": ["name"],
        },
    }
    return jsonschema.Draft4Validator(closed(schema))


def validate(document):
    if document["kind"] in CUSTOM:
        validator(document["kind"]).validate(document)
    else:
        from kubernetes import client

        # Built-in kinds go through the official client's models, and nothing may be lost.
        api = client.ApiClient()
        model = getattr(client, f"V1{document['kind']}").from_dict(document)
        assert api.sanitize_for_serialization(model) == document


def fields(node, path=()):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(key, str):
            yield (*path, key)
        if isinstance(value, dict | list):
            yield from fields(value, (*path, key))


def every_pod():
    found = resources()
    return [pod for kind in ("DaskCluster", "DaskJob") for pod in pods(found[kind]).values()]


@pytest.mark.slow
def test_the_kustomization_lists_every_manifest_and_each_is_valid():
    # The claim is applied on its own, so that deleting the rest cannot delete the data.
    listed = {*read("kustomization.yaml")["resources"], "kustomization.yaml", "volume.yaml"}
    assert listed == {file.name for file in FOLDER.glob("*.yaml")}
    assert set(CUSTOM) < resources().keys()
    for document in *resources().values(), read("volume.yaml"):
        validate(document)


@pytest.mark.parametrize("kind", CUSTOM)
def test_any_misspelt_field_is_caught(kind):
    text = json.dumps(resources()[kind])
    free_form = ("selector", "limits", "requests")
    # One place for each name.
    paths = {
        path[-1]: path for path in fields(json.loads(text)) if not set(path[:-1]) & {*free_form}
    }
    for *parents, name in paths.values():
        document = json.loads(text)
        holder = functools.reduce(lambda node, key: node[key], parents, document)
        holder[name + "z"] = holder.pop(name)
        assert not validator(kind).is_valid(document), (*parents, name)


def test_a_misspelt_network_policy_is_caught():
    policy = resources()["NetworkPolicy"]
    policy["spec"]["ingress"][0]["form"] = policy["spec"]["ingress"][0].pop("from")
    with pytest.raises((AssertionError, ValueError)):
        validate(policy)


def test_the_standing_cluster_is_the_jobs_under_another_name():
    """So the job's rehearsal speaks for both."""
    found = resources()
    of_job = copy.deepcopy(found["DaskJob"]["spec"]["cluster"]["spec"])
    of_job["worker"]["replicas"] = found["DaskAutoscaler"]["spec"]["minimum"]
    name = found["DaskAutoscaler"]["spec"]["cluster"]
    assert name == found["DaskCluster"]["metadata"]["name"]
    renamed = json.dumps(of_job).replace(found["DaskJob"]["metadata"]["name"], name)
    assert json.loads(renamed) == found["DaskCluster"]["spec"]


@pytest.mark.slow
def test_the_job_is_wired_as_the_operator_expects():
    from dask_kubernetes.operator.validation import validate_cluster_name

    job = resources()["DaskJob"]
    validate_cluster_name(job["metadata"]["name"])
    cluster, made = job["spec"]["cluster"]["spec"], pods(job)
    service = cluster["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    for role, pod in made.items():
        chosen = service["selector"].items() <= pod["metadata"]["labels"].items()
        assert chosen == (role == "scheduler")
    (container,) = made["scheduler"]["spec"]["containers"]
    targets = {port["name"]: port["containerPort"] for port in container["ports"]}
    ports = {port["name"]: (port["port"], targets[port["targetPort"]]) for port in service["ports"]}
    assert ports == {"tcp-comm": (8786, 8786), "http-dashboard": (8787, 8787)}
    assert made["job"]["spec"]["restartPolicy"] == "Never"
    _, variables = invocation(made["job"], {"dask-ol2-settings": settings()})
    assert int(variables["DASK_OL2__EXPECTED_WORKERS"]) == cluster["worker"]["replicas"]


def test_the_network_policy_covers_every_pod_and_admits_nobody_by_default():
    policy = resources()["NetworkPolicy"]["spec"]
    (covered,) = policy["podSelector"]["matchExpressions"]
    for pod in every_pod():
        assert pod["metadata"]["labels"][covered["key"]] in covered["values"]
    for rule in policy["ingress"]:
        assert rule["from"]
        assert all(peer["podSelector"] for peer in rule["from"])
    assert policy["ingress"][0] == {"from": [{"podSelector": policy["podSelector"]}]}


def test_every_pod_runs_as_the_images_unprivileged_user():
    (user,) = re.findall(r"^USER (\d+):", (ROOT / "deploy/Dockerfile").read_text(), re.M)
    (image,) = read("kustomization.yaml")["images"]
    assert image["newTag"] == dask_ol2.__version__
    for pod in every_pod():
        context, (container,) = pod["spec"]["securityContext"], pod["spec"]["containers"]
        assert context["runAsNonRoot"]
        assert context["runAsUser"] == int(user) > 0
        assert container["image"] == image["name"]
        assert not container["securityContext"]["allowPrivilegeEscalation"]
        assert not any("hostPort" in port for port in container.get("ports", []))


def test_the_image_is_built_from_files_that_exist_and_are_not_ignored():
    copies = re.findall(r"^COPY (?!--)(.*) \S+$", (ROOT / "deploy/Dockerfile").read_text(), re.M)
    sources = {name for copied in copies for name in copied.split()}
    assert sources == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert all((ROOT / name).exists() for name in sources)


def test_the_script_and_the_manifests_tune_workers_as_the_package_does():
    script = (ROOT / "scripts/cluster.sh").read_text()
    listed = re.search(r"worker_environment=\((.*?)\)", script, re.S)[1].split()
    assert dict(entry.split("=") for entry in listed) == WORKER_ENVIRONMENT
    assert settings().items() >= WORKER_ENVIRONMENT.items()


needs_kubectl = pytest.mark.skipif(not shutil.which("kubectl"), reason="needs kubectl, to build")


def kustomized(folder, tmp_path):
    # Some builds of kubectl ask the current cluster for its version, so there must be none.
    nowhere = {
        "clusters": [{"name": "none", "cluster": {"server": f"http://127.0.0.1:{free_port()}"}}],
        "contexts": [{"name": "none", "context": {"cluster": "none"}}],
        "current-context": "none",
    }
    (tmp_path / "config").write_text(json.dumps({"apiVersion": "v1", "kind": "Config", **nowhere}))
    env = {"PATH": os.environ["PATH"], "HOME": tmp_path, "KUBECONFIG": tmp_path / "config"}
    build = subprocess.run(
        ["kubectl", "kustomize", folder], env=env, capture_output=True, text=True, timeout=PATIENCE
    )
    assert build.returncode == 0, build.stderr
    built = {document["kind"]: document for document in yaml.safe_load_all(build.stdout)}
    for document in built.values():
        validate(document)
    assert "PersistentVolumeClaim" not in built
    return built, build.stdout


@pytest.mark.slow
@needs_kubectl
@pytest.mark.parametrize("components", [[], ["bucket", "tls"]], ids=["plain", "options"])
def test_kustomize_builds_valid_manifests(tmp_path, components):
    folder = shutil.copytree(FOLDER, tmp_path / "kubernetes")
    top = {**read("kustomization.yaml"), "components": components}
    (folder / "kustomization.yaml").write_text(yaml.safe_dump(top))
    built, text = kustomized(folder, tmp_path)
    assert built["ConfigMap"]["data"] == settings(*components)
    assert text.count(f"image: dask-ol2:{dask_ol2.__version__}") == 5
    assert text.count("claimName") == (0 if components else 5)


@pytest.mark.slow
@needs_kubectl
@pytest.mark.parametrize("job", ["convert", "fit", "predict", "refit"])
def test_a_job_builds_with_its_own_arguments_and_this_version(tmp_path, job):
    folder = ROOT / "deploy" / "jobs" / job
    built, text = kustomized(folder, tmp_path)
    assert ("CronJob" if job == "refit" else "Job") in built
    assert (folder / "arguments.txt").read_text() in [
        each["data"].get("ARGUMENTS") for each in yaml.safe_load_all(text) if "data" in each
    ]
    assert set(re.findall(r"image: (.*)", text)) == {f"dask-ol2:{dask_ol2.__version__}"}
