"""The KubeRay template, and its node groups on Ray's autoscaler with local stand-ins for pods."""

import contextlib
import json
import os
from pathlib import Path

import jsonschema
import pytest
import yaml
from ray.autoscaler._private.fake_multi_node import node_provider as fake
from ray.autoscaler._private.kuberay.autoscaling_config import (
    _derive_autoscaling_config_from_ray_cr,
)

from tests.services import Services
from tests.support import ROOT, assert_whole
from tuning.running.gpus import LOGICAL_GPUS

TEMPLATE = yaml.safe_load((ROOT / "docker/kuberay.yaml").read_text())


def autoscaler_config():
    """As the autoscaler's container works it out from the template."""
    return _derive_autoscaling_config_from_ray_cr(
        TEMPLATE | {"metadata": TEMPLATE["metadata"] | {"namespace": "default"}}
    )


def test_the_template_scales_from_no_workers_and_names_the_pinned_ray():
    spec, groups = TEMPLATE["spec"], autoscaler_config()["available_node_types"]
    assert f"ray=={spec['rayVersion']}" in (ROOT / "constraints.txt").read_text().split()
    assert spec["enableInTreeAutoscaling"]
    assert [each["name"] for each in spec["autoscalerOptions"]["env"]] == ["RAY_AUTH_TOKEN"]
    assert {
        name: (group["min_workers"], group["resources"]["CPU"], group["resources"].get("GPU"))
        for name, group in groups.items()
    } == {"headgroup": (0, 0, None), "gpu": (0, 4, 1), "cpu": (0, 4, None)}


def strict(schema):
    """As `kubectl apply` is, which refuses unknown fields."""
    if not isinstance(schema, dict):
        return schema
    closed = (
        {"additionalProperties": False}
        if schema.get("type") == "object" and "properties" in schema
        else {}
    )
    return {key: strict(value) for key, value in schema.items()} | closed


def test_the_template_fits_kuberays_schema():
    if "NNAG_TEST_KUBERAY_CRD" not in os.environ:
        pytest.skip("NNAG_TEST_KUBERAY_CRD does not name KubeRay's ray.io_rayclusters.yaml")
    definition = yaml.safe_load(Path(os.environ["NNAG_TEST_KUBERAY_CRD"]).read_text())
    [version] = (each for each in definition["spec"]["versions"] if each["name"] == "v1")
    validator = jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"]))
    validator.validate(TEMPLATE)
    assert not validator.is_valid(TEMPLATE | {"spec": TEMPLATE["spec"] | {"autoscaling": True}})


@pytest.fixture
def services():
    services = Services()
    yield services
    services.remove()


@contextlib.contextmanager
def autoscaled(services, groups):
    """Started here, since Ray's `AutoscalingCluster` ends every Ray on the machine."""
    config = autoscaler_config()
    types = config["available_node_types"]
    for group in types.values():
        group["resources"].pop("memory")
    for name in groups:
        types[name] |= {"max_workers": 2}
        types[name]["resources"]["object_store_memory"] = 200_000_000
    config |= {
        "head_node_type": fake.FAKE_HEAD_NODE_TYPE,
        "available_node_types": {fake.FAKE_HEAD_NODE_TYPE: types["headgroup"]}
        | {name: types[name] for name in groups},
        "provider": {
            "type": "external",  # the type `fake_multinode` needs a file that Ray's wheel lacks
            "module": f"{fake.__name__}.FakeMultiNodeProvider",
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
            "launch_multiple": True,
            "gcs_address": f"127.0.0.1:{services.ports['gcs']}",
        },
    }
    (services.folder / "autoscaler.json").write_text(json.dumps(config))
    services.start_head(
        "--autoscaling-config",
        services.folder / "autoscaler.json",
        jobs=False,
        RAY_FAKE_CLUSTER="1",
        RAY_enable_autoscaler_v2="1",
        RAY_CLOUD_INSTANCE_ID=fake.FAKE_HEAD_NODE_ID,
        RAY_OVERRIDE_NODE_ID_FOR_TESTING=fake.FAKE_HEAD_NODE_ID,
        AUTOSCALER_UPDATE_INTERVAL_S="1",
        # A node can die as it starts on a busy machine. Replace it, and do not wait minutes for it.
        RAY_AUTOSCALER_RECONCILE_ALLOCATE_STATUS_TIMEOUT_S="60",
        **{LOGICAL_GPUS: "1"},
    )
    try:
        yield
    finally:
        services.kill("head")
        for log in services.folder.glob("ray/session_latest/logs/monitor.log"):
            print(log.read_text()[-8000:])  # shown if the test failed


@pytest.fixture
def run(services, watched, quick_workspace, capsys):
    def run(rates, **keys):
        content = watched("scaled", rates, gpus="auto", **keys)
        services.run_from_here(content, quick_workspace.workspace)
        assert_whole(quick_workspace, "scaled", len(rates))
        return capsys.readouterr().err

    return run


def test_auto_asks_an_empty_cluster_for_a_gpu_and_then_for_more(services, run):
    with autoscaled(services, ["gpu", "cpu"]):
        # No trial ends before two have started, and a node has one GPU.
        assert "`gpus: auto` chose a GPU for each trial" in run([1, 2], together=2)


def test_auto_falls_back_on_cpus_where_the_autoscaler_has_no_gpus(services, run):
    with autoscaled(services, ["cpu"]):
        assert "`gpus: auto` chose CPUs, since no node has a GPU" in run([1], wait="60s")
