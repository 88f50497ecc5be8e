"""The manifests fit the Kubernetes schemas, and the cluster file fits the manifests."""

import kubernetes_validate
import pytest
import yaml

from coopcache.config import load_cluster
from coopcache.config.tuning import Limits
from coopcache.process.trust import Trust
from tests.support.checkout import DEPLOY
from tests.support.compose import SERVICES

FOLDER = DEPLOY / "kubernetes"
KUSTOMIZATION = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())
OBJECTS = [
    document
    for name in KUSTOMIZATION["resources"]
    for document in yaml.safe_load_all((FOLDER / name).read_text())
]
VERSIONS = ("1.28", "1.37")


def specs(kind):
    return {one["metadata"]["name"]: one["spec"] for one in OBJECTS if one["kind"] == kind}


def container_of(stateful_set):
    (container,) = stateful_set["template"]["spec"]["containers"]
    return container


@pytest.mark.parametrize("version", VERSIONS)
def test_every_object_fits_the_strict_schemas(version):
    assert {*KUSTOMIZATION["resources"], "kustomization.yaml"} == {
        path.name for path in FOLDER.glob("*.yaml")
    }
    for document in OBJECTS:
        assert kubernetes_validate.validate(document, version, strict=True) == version


def test_the_schemas_would_catch_a_misspelt_key():
    misspelt = {**OBJECTS[0], "spec": {"clusterIp": "None"}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, VERSIONS[-1], strict=True)


def test_each_pod_is_a_node_of_the_cluster_file(monkeypatch):
    monkeypatch.setenv("COOPCACHE_SECRET", "only-for-this-test")
    monkeypatch.setenv("COOPCACHE_REDIS_PASSWORD", "only-for-this-test")
    for setting in KUSTOMIZATION["configMapGenerator"][1]["literals"]:
        monkeypatch.setenv(*setting.split("=", 1))
    cluster = load_cluster(FOLDER / "cluster.toml")
    roles = {
        "edge": cluster.edges,
        "controller": cluster.controllers,
        "mapping-server": cluster.mapping_servers,
    }
    for name, pods in specs("StatefulSet").items():
        if name == "redis":
            continue
        container = container_of(pods)
        nodes = roles.pop(container["args"][0])
        assert [node.name for node in nodes] == [f"{name}-{n}" for n in range(pods["replicas"])]
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        for node in nodes:
            Trust(cluster.settings).check_exposure(node)
            assert node.admin.port == ports["admin"]
            assert {(port.host, port.port) for port in node.endpoints().values()} == {
                (f"{node.name}.{pods['serviceName']}", port) for port in ports.values()
            }
    assert not roles


def test_an_edit_of_the_cluster_file_restarts_nothing_and_a_drain_has_time():
    assert KUSTOMIZATION["configMapGenerator"][0]["options"] == {"disableNameSuffixHash": True}
    edges = specs("StatefulSet")["edge"]
    _, pause = container_of(edges)["lifecycle"]["preStop"]["exec"]["command"]
    grace = edges["template"]["spec"]["terminationGracePeriodSeconds"]
    assert grace > int(pause) + Limits().drain_timeout


def test_pods_have_stable_names_probes_and_the_images_of_compose():
    for pods in specs("StatefulSet").values():
        container, service = container_of(pods), specs("Service")[pods["serviceName"]]
        assert service["clusterIP"] == "None"
        assert service["selector"] == pods["template"]["metadata"]["labels"]
        assert {"readinessProbe", "livenessProbe"} <= container.keys()
        assert container["image"] in {service["image"] for service in SERVICES.values()}
        volumes = [volume["name"] for volume in pods["template"]["spec"]["volumes"]]
        volumes += [claim["metadata"]["name"] for claim in pods.get("volumeClaimTemplates", ())]
        assert {mount["name"] for mount in container["volumeMounts"]} == set(volumes)
