"""The manifests, and the pods that the operator makes of them."""

import re

import yaml

from tests.cluster.rig import ROOT

FOLDER = ROOT / "deploy" / "kubernetes"


def read(name):
    return yaml.safe_load((FOLDER / name).read_text())


def resources():
    return {
        document["kind"]: document
        for document in map(read, read("kustomization.yaml")["resources"])
    }


def settings(*components):
    """The ConfigMap's variables, with some options switched on."""
    names = ["settings.yaml", *(f"{component}/settings.yaml" for component in components)]
    return {key: value for name in names for key, value in read(name)["data"].items()}


def pods(resource):
    """Each role's pod, with the labels and variables that the operator's own code adds."""
    from dask_kubernetes.operator.controller import controller

    name, spec = resource["metadata"]["name"], resource["spec"]
    cluster = spec["cluster"]["spec"] if resource["kind"] == "DaskJob" else spec
    scheduler = controller.build_scheduler_deployment_spec(
        name, cluster["scheduler"]["spec"], {}, {}
    )
    worker = controller.build_worker_deployment_spec(
        f"{name}-default", "space", name, "0", cluster["worker"]["spec"], {}, {}
    )
    found = {"scheduler": scheduler["spec"]["template"], "worker": worker["spec"]["template"]}
    if "job" in spec:
        found["job"] = controller.build_job_pod_spec(
            name, name, "space", spec["job"]["spec"], {}, {}
        )
    return found


def invocation(pod, sources):
    """A pod's command and environment, worked out as the kubelet does.

    `sources` holds the variables of each ConfigMap and Secret that exists, by name.
    """
    from kubernetes.utils import parse_quantity

    (container,) = pod["spec"]["containers"]
    variables = {}

    def expand(text):
        return re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], text)

    for source in container["envFrom"]:
        (reference,) = source.values()
        if reference["name"] in sources or not reference.get("optional"):
            variables |= sources[reference["name"]]
    for entry in container.get("env", []):
        if "value" in entry:
            variables[entry["name"]] = expand(entry["value"])
        elif entry["valueFrom"] == {"fieldRef": {"fieldPath": "status.podIP"}}:
            variables[entry["name"]] = "127.0.0.1"
        else:
            section, name = entry["valueFrom"]["resourceFieldRef"]["resource"].split(".")
            variables[entry["name"]] = str(parse_quantity(container["resources"][section][name]))
    return [expand(word) for word in container["command"] + container["args"]], variables
