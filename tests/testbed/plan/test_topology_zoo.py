"""Networks whose nodes have coordinates, and whose links have no lengths."""

import math

import networkx as nx
import pytest

from coopcache.errors import BadInput
from testbed.plan.network_file import Defaults, read_network

DEGREE = 6371.0088 * math.pi / 180
GML = """# Made up, in the Zoo's style
graph [
  Network "A [small] one"
  node [ id 0 label "S&#227;o Tom&#233;" Longitude -1.0 Latitude 0 ]
  node [ id 1 label "None" Longitude 1.0 Latitude 0 ]
  node [ id 2 label "None" Longitude 1.0 Latitude 0 ]
  node [ id 3 label "A switch" hyperedge 1 ]
  node [ id 4 label "Far" Longitude 1.0 Latitude -10.0 ]
  edge [ source 0 target 3 id "e0" ]
  edge [ source 3 target 1 ]
  edge [ source 1 target 2 LinkLabel "10 Gb/s" ]
  edge [ source 2 target 4 ]
  edge [ source 2 target 4 ]
]
"""
GRAPHML = "\n".join(
    nx.generate_graphml(nx.parse_gml(GML.replace("graph [", "graph [ multigraph 1"), label="id"))
)


def read(tmp_path, text, encoding="utf-8", **defaults):
    (path := tmp_path / "network").write_bytes(text.encode(encoding))
    return read_network(str(path), "São Tomé", Defaults(500, 1, **defaults))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(GML, "utf-8"), (GRAPHML, "utf-8"), (GML.replace("&#233;", "é"), "latin-1")],
    ids=["gml", "graphml", "latin-1"],
)
def test_lengths_are_kilometres_between_the_nodes(tmp_path, text, encoding):
    file = read(tmp_path, text, encoding)
    assert sorted(file.network.link_lengths) == pytest.approx(
        [0, DEGREE, DEGREE, 10 * DEGREE], 1e-5
    )
    assert file.network.within(file.bounds)[0].tolist() == [True] + [False] * 4
    assert file.notes[1].endswith("amid their neighbours: 3")


def test_hops_can_still_be_counted(tmp_path):
    assert read(tmp_path, GML, dist_key="hops").network.link_lengths == [1] * 4


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-10.0", "-100", "line 8: node '4': latitude is \"-100\""),
        ("target 1 ]", "target 9 ]", "line 10: .*unknown node '9'"),
        ('"10 Gb/s"', "10 Gb/s", "line 11: not valid GML"),
        ("]\n]\n", "]\n", "line 2: .*not closed"),
        ('id "e0"', "dist 5", "line 10: .*dist is missing"),
        ("Latitude", "y", "dist is missing.*hops"),
    ],
)
def test_a_wrong_file_is_refused_with_the_line(tmp_path, old, new, cause):
    with pytest.raises(BadInput, match=cause):
        read(tmp_path, GML.replace(old, new))
