"""Manifests against the Dask operator's schemas, kubectl as a stand-in, and the pods' commands as local processes."""

import json
import os
import socket
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from dstoch.clusters import kubernetes
from dstoch.clusters.kinds import load_cluster
from tests.clusters.helpers import STUDY, cluster_file, invoke, results, stand_in, status
from tests.services.accounts import SECRET
from tests.services.required import require

pytestmark = pytest.mark.services

KEYS = {"kind": "kubernetes", "image": "dstoch:test", "workers": 1, "cores": 1, "memory": "2GB"}
OPTIONAL = {
    "namespace": "reliability",
    "service_account": "dstoch",
    "env": {"NOTE": "$(HOME)"},
    "env_from_secrets": ["bucket"],
    "image_pull_secrets": ["registry"],
    "node_selector": {"pool": "spot"},
    "driver": {"cores": 2},
}


def strict(schema):
    """Kubernetes drops a field that the schema does not have, which would hide a misspelling."""
    if not isinstance(schema, dict):
        return schema
    closed = {"additionalProperties": False} if schema.get("type") == "object" and "properties" in schema else {}
    return closed | {key: strict(part) for key, part in schema.items()}


def pods(job):
    cluster = job["spec"]["cluster"]["spec"]
    parts = {"driver": job["spec"]["job"], "scheduler": cluster["scheduler"], "worker": cluster["worker"]}
    return {name: part["spec"]["containers"][0] for name, part in parts.items()}


@pytest.mark.parametrize("keys", [KEYS, KEYS | OPTIONAL], ids=["least", "most"])
def test_the_manifest_fits_the_operators_schema(keys):
    require(operator := find_spec("dask_kubernetes"), "dask-kubernetes: pip install '.[test]'")
    import jsonschema
    import yaml

    [file] = Path(operator.origin).parent.glob("operator/deployment/helm/*/crds/daskjob.yaml")
    definition = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    [version] = definition["versions"]
    job = load_cluster(keys).job("dstoch-abc123", ["drive", "$(HOME)"], processes=False)
    assert (job["apiVersion"], job["kind"]) == (f"{definition['group']}/{version['name']}", definition["names"]["kind"])
    schema = jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    schema.validate(job["spec"])
    assert pods(job)["driver"]["command"][-1] == "$$(HOME)"
    [served], [port] = job["spec"]["cluster"]["spec"]["scheduler"]["service"]["ports"], pods(job)["scheduler"]["ports"]
    assert (served["targetPort"], served["port"]) == (port["name"], port["containerPort"])

    pods(job)["worker"]["volumeMount"] = []
    assert not schema.is_valid(job["spec"])


@pytest.fixture
def kubectl(programs):
    """Keeps what is created in `created`, and lists the pods in `pods` until something is deleted."""
    (programs / "pods").write_text('{"items": []}')
    script = """case "$*" in
        *current-context*) echo test ;;
        *create*) cat >"$here/created" ;;
        *delete*) rm -f "$here/created"; echo '{"items": []}' >"$here/pods" ;;
        *"get pods"*) cat "$here/pods" ;;
        *"get daskjob"*) [[ ! -e $here/created ]] || echo daskjob ;;
    esac"""
    stand_in(programs, "kubectl", script)
    return programs


def pod(part, **container):
    metadata = {"name": f"{part}-1", "labels": {"dask.org/component": part}}
    return {"metadata": metadata, "status": {"phase": "Running", "containerStatuses": [container]}}


def test_status_has_the_pods_words_and_cancel_removes_the_job_and_its_key(kubectl, url, tmp_path):
    submit = ["submit", STUDY, "--cluster", cluster_file(tmp_path, **KEYS | OPTIONAL), "--out"]
    assert "Pods cannot see" in invoke(*submit, tmp_path / "local").stderr
    assert "PRIVATE KEY" not in invoke(*submit, url, "--dry-run").stdout
    assert "Submitted to Kubernetes" in invoke(*submit, url).stderr
    assert SECRET not in (kubectl / "created").read_text()
    assert "check that the Dask operator runs" in status(url)["waiting"]

    crashing = {"state": {"waiting": {"reason": "CrashLoopBackOff"}}}
    crashing["lastState"] = {"terminated": {"message": "No module named distributed"}}
    listing = [pod("job-runner", state={"running": {}}), pod("worker", **crashing)]
    (kubectl / "pods").write_text(json.dumps({"items": listing}))
    assert "CrashLoopBackOff\n    No module named distributed" in (run := status(url))["waiting"]

    assert "Cancelled the run" in invoke("cancel", url).stderr
    for kind in ("secret", "daskjob"):
        assert (
            f"--context=test --namespace=reliability delete {kind} {run['name']}"
            in (kubectl / "kubectl.asked").read_text()
        )
    assert status(url)["state"] == "cancelled"


def test_the_pods_commands_make_a_cluster_that_gives_the_local_bits(
    kubectl, url, tmp_path, spawn, monkeypatch, undisturbed
):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    monkeypatch.setattr(kubernetes, "PORT", port)
    for name in ("_CERT", "_KEY"):
        monkeypatch.setattr(kubernetes, name, str(tmp_path / Path(getattr(kubernetes, name)).name))
    monkeypatch.setattr(kubernetes, "_address", lambda name: f"tls://127.0.0.1:{port}")
    invoke("submit", STUDY, "--cluster", cluster_file(tmp_path, **KEYS | {"patience": 5}), "--out", url)
    secret, job = json.loads((kubectl / "created").read_text())["items"]
    for name, content in secret["stringData"].items():
        (tmp_path / name).write_text(content)
    for part in ("scheduler", "worker"):
        container = pods(job)[part]
        words = [word for word in container["command"][1:] if word not in ("--host", "0.0.0.0")]
        variables = os.environ | {variable["name"]: variable["value"] for variable in container["env"]}
        spawn(sys.executable, *words, "--host", "127.0.0.1", env=variables, log=tmp_path / "pods.log")
    driven = invoke(*pods(job)["driver"]["command"][4:])
    assert driven.exit_code == 0, driven.stderr + (tmp_path / "pods.log").read_text()
    assert (status(url)["state"], results(url)) == ("done", undisturbed)
