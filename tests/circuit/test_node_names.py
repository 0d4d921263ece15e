"""The names of ground."""

import pytest

import muf
from muf.circuit.netlist import as_parts, check_nodes


def nodes_of(*nodes):
    parts = as_parts({f"C{at}": muf.Part("capacitor", *pair.split(), value=1e-12) for at, pair in enumerate(nodes)})
    check_nodes(parts)
    return [" ".join(part.nodes) for part in parts.values()]


@pytest.mark.parametrize("ground", ["GND", "Gnd", "0", "ground"])
def test_ground_has_the_names_that_spice_gives_it(ground):
    assert nodes_of("in out", f"in {ground}", f"out {ground}") == ["in out", "in gnd", "out gnd"]


@pytest.mark.parametrize("nodes", [["in 0", "0 out"], ["in out", "in 0", "0 gnd"]])
def test_a_numbered_node_that_cannot_be_ground_stays(nodes):
    assert nodes_of(*nodes) == nodes


def test_nodes_that_differ_only_in_case_are_named():
    with pytest.warns(muf.MufWarning, match="'d' and 'D' differ only in case"):
        nodes_of("in d", "d out", "in D", "D out")
