"""`coopcache plan qos`, and the network files that it reads."""

import gzip
import json
import math
import re

import networkx as nx
import pytest

from coopcache.errors import BadInput
from testbed.plan.network_file import Defaults, read_network
from testbed.plan.qos import Algorithm, Service, qos

# 3 is near 2, but reaches the origin through 1.
CLEAN = """{"directed": false, "multigraph": false, "nodes": [
{"id": 0, "name": "Zürich", "qos": 0, "storage_cost": 1},
{"id": 1, "qos": 20, "storage_cost": 50},
{"id": 2, "qos": 2.5, "storage_cost": 1200},
{"id": 3, "qos": 2, "storage_cost": 7}], "edges": [
{"source": 0, "target": 1, "dist": 4},
{"source": 0, "target": 2, "dist": 8},
{"source": 1, "target": 3, "dist": 5},
{"source": 2, "target": 3, "dist": 2.5}]}"""
GRAPHML = "\n".join(nx.generate_graphml(nx.node_link_graph(json.loads(CLEAN), edges="edges")))


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "network"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


@pytest.fixture
def plan(capsys):
    def run(source, origin="0", **options):
        qos(source, origin, json=True, **options)
        return json.loads(capsys.readouterr().out)

    return run


def test_the_command_as_users_script_it(saved, coopcache):
    options = "--origin 0 --service aware --alpha 0.5 --update-rate 2 --algorithm exact --json"
    result = json.loads(coopcache("plan", "qos", saved(CLEAN), *options.split()).stdout)
    assert (result["replicas"], result["cost"]) == ([3], 0.5 * 7 + 0.5 * 2 * 9)
    assert (result["status"], result["gap"]) == ("optimal", 0)


@pytest.mark.parametrize(("alpha", "cost"), [(1, 1207), (0.5, 612), (0, 17)])
def test_blind_service_cannot_use_a_replica_off_its_path(saved, plan, alpha, cost):
    assert plan(saved(CLEAN), service=Service.BLIND, alpha=alpha)["cost"] == cost


def test_a_real_topology_by_name_with_the_origin_by_name(plan):
    exact = plan("sndlib/Polska", "warsaw", bound=200, algorithm=Algorithm.EXACT)
    greedy = plan("polska", "Warsaw", bound=200)
    assert 0 < greedy["lower_bound"] <= exact["cost"] <= greedy["cost"]
    assert plan("polska", "Warsaw", bound=math.inf)["replicas"] == []


def reordered():
    document = json.loads(CLEAN)
    return json.dumps({"edges": document["edges"][::-1], "nodes": document["nodes"][::-1]})


SAME = {
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "upper case": CLEAN.upper().replace("FALSE", "false"),
    "other spelling of keys": CLEAN.replace("storage_cost", " Storage Cost"),
    "links": CLEAN.replace("edges", "links"),
    "numbers as text": CLEAN.replace("2.5", '" 2,5"').replace("1200", '"1,200.0"'),
    "ends as text": CLEAN.replace('"source": 0', '"source": "0"').replace('t": 3', 't": 3.0'),
    "ids as text": re.sub(r'"id": (\d)', r'"id": "\1"', CLEAN),
    "another order": reordered(),
    "directed": CLEAN.replace('"directed": false', '"directed": true'),
    "a longer parallel link": CLEAN.replace('h": false', 'h": true').replace(
        "]}", ', {"source": 1, "target": 0, "dist": 9}]}'
    ),
    "an origin with only an id": CLEAN.replace(', "qos": 0, "storage_cost": 1}', "}"),
    "graphml": GRAPHML,
    "graphml in utf-16": GRAPHML.encode("utf-16"),
    "graphml in its declared code page": (
        '<?xml version="1.0" encoding="ISO-8859-1"?>' + GRAPHML.replace("&#252;", "ü")
    ).encode("latin-1"),
    "graphml with a default": """<graphml>
        <key id="d" for="edge" attr.name="Dist"><default>4</default></key><graph>
        <node id="0"/><node id="1" qos="20" storage_cost="50"/>
        <node id="2" qos="2.5" storage_cost="1200"/><node id="3" qos="2" storage_cost="7"/>
        <edge source="0" target="1"/><edge source="0" target="2"><data key="d">8</data></edge>
        <edge source="1" target="3"><data key="d"> 5 </data></edge>
        <edge source="2" target="3"><data key="d">2.5</data></edge></graph></graphml>""",
}


@pytest.mark.parametrize("variant", SAME)
def test_a_file_as_people_save_it_gives_the_clean_result(saved, plan, variant):
    result = plan(saved(SAME[variant]), service=Service.BLIND)
    assert (result["replicas"], result["cost"]) == ([2, 3], 612)


WRONG = [
    ('"dist": 5', '"dist": -5', "line 8: link '1' - '3': dist is -5, which is negative"),
    ('"qos": 20', '"qos": NaN', "line 3: node '1': qos is NaN, which is not a number"),
    ('"qos": 20', '"qos": true', "qos is true, which is not a number"),
    ('"dist": 5', '"dist": 1e99', "line 8: .* too large"),
    ('"dist": 5', '"dist": Infinity', "line 8: .* infinite"),
    ("1200", '"1,200"', "line 4: .* ambiguous; write 1200 or 1.200"),
    ('"id": 2', '"id": "1"', "line 4: node '1': duplicate id, first used on line 3"),
    ('"target": 2', '"target": 9', "line 7: link: target names the unknown node '9'"),
    ('"qos": 20, ', "", "line 3: node '1': qos is missing; .* --qos"),
    ('"qos": 20', '"qos": 20, "QoS": 3', "'qos' and 'QoS' are both given"),
    ('"storage_cost": 50', '"storge_cost": 50', "is 'storge_cost' meant"),
    ('"dist": 4', '"weight": 4', "line 6: .* --dist-key with one of weight, hops"),
    ("7}]", '7}, {"id": 4}]', "line 5: node '4': the network is disconnected"),
    ("]}", ', {"source": 1, "target": 0, "dist": 9}]}', "duplicate link, .* on line 6"),
    ("2.5}]}", "2.5},]}", "line 9, column .* remove the comma"),
    ("2.5}]}", "2.5", "ends too soon"),
    ('"id": 0', '"id": 9', "--origin: no node has the id or name '0'"),
    (CLEAN, "", "empty"),
    (CLEAN, "[" * 5000, "too deep"),
    (CLEAN, GRAPHML.replace('id="3"', 'id="2"'), r"line \d+: node '2': duplicate id"),
    (CLEAN, GRAPHML[:-20], "not valid XML"),
    (CLEAN, '<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
]


@pytest.mark.parametrize(("old", "new", "message"), WRONG, ids=[case[2] for case in WRONG])
def test_a_wrong_file_is_refused_with_the_place_and_the_cause(saved, old, new, message):
    with pytest.raises(BadInput, match=f"network: .*{message}"):
        read_network(saved(CLEAN.replace(old, new)), "0", Defaults())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": math.nan}, "--alpha"),
        ({"alpha": 1.5}, "--alpha"),
        ({"update_rate": -1}, "--update-rate"),
        ({"time_limit": "soon"}, "--time-limit"),
        ({"service": Service.BLIND, "algorithm": Algorithm.GREEDY_INSERT}, "--service aware"),
    ],
)
def test_a_wrong_option_is_named(saved, plan, options, message):
    with pytest.raises(BadInput, match=message):
        plan(saved(CLEAN), **options)


def test_a_name_that_is_neither_file_nor_topology_gets_a_suggestion(plan):
    with pytest.raises(BadInput, match="did you mean sndlib/polska"):
        plan("sndlib/polka")


def test_names_cannot_steer_the_terminal(saved, capsys):
    qos(saved(CLEAN.replace("Zürich", r"[red]\u001b[2J")), "0")
    assert r"0 ([red]\x1b[2J)" in capsys.readouterr().out
