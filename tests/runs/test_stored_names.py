"""What checkpoints, sweep stores and saved results hold must not change when the code is renamed or extended."""

from dataclasses import MISSING, dataclass, fields, replace

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.io.results import codec
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Watch, pose
from mpsepi.state.mps.truncation import Metric, Truncation

PATH, SIR = nx.path_graph(4), me.SIR(1, 0.5)


def posed(model=SIR, graph=PATH, initial=None, order=None):
    return pose(model, graph, initial or {"I": [0]}, [1, 2], "weight", order)


def contacts(folder):
    (path := folder / "contacts.csv").write_text("start,end,i,j\n0,86400,0,1\n43200,172800,1,2\n")
    return me.read_contacts(path)


def state(method):
    """At time 0 and with dyadic chances, so that no rounding enters the digest."""
    return me.evolve(SIR, PATH, {"I": 0.5}, 0, method=method).state(0)


QUESTIONS = {
    "plain": lambda _: (posed(), Options()),
    "options": lambda _: (posed(order=[1, 0, 2, 3]), Options("auto", 0.5, 8, 60.0, 0.25, "svd", "numpy", 10, 1)),
    "schedule": lambda _: (posed(me.SIR(me.Schedule({0: 1, 1: 0.5}), 0.5)),),
    "pulse": lambda _: (posed(SIR.with_pulses([me.Pulse(1, "S -> R", 0.5)])),),
    "contacts": lambda folder: (posed(graph=contacts(folder)),),
    "stages": lambda _: (posed(SIR.with_stages({"I": 2})),),
    "source": lambda _: (posed(initial=me.one_of("I")),),
    "watch": lambda _: (replace(posed(), watch=Watch({"a": len}, 0.25, 0.5)),),
    "dense start": lambda _: (posed(initial=state("exact")),),
    "trial": lambda _: (None, np.arange(3), Truncation(8, 0.5, Metric(0.25, 0.5), 0.5), 0.25),
}
DIGESTS = {
    "plain": "e45931ca745ce6c5",
    "options": "3a0eb61cedfcd26f",
    "schedule": "dc49ea58fdd1e7d0",
    "pulse": "396585eb9cfbed0c",
    "contacts": "a24ec86c6e25bc9f",
    "stages": "95587ad0a71d2378",
    "source": "ba16d6fe13c596c3",
    "watch": "93fe47ba0d37444b",
    "dense start": "8409d9e7369ad50a",
    "trial": "669740fed46d8588",
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_fingerprint_is_that_of_format_1(name, tmp_path):
    assert fingerprint(*QUESTIONS[name](tmp_path))[:16] == DIGESTS[name]


def test_a_new_field_counts_only_away_from_its_default():
    @dataclass
    class Before:
        size: int

    @dataclass
    class After(Before):
        chains: int = 4

    assert fingerprint(None, After(1)) == fingerprint(None, Before(1)) != fingerprint(None, After(1, 8))


SAVED_FIELDS = {
    "test": "time origin node positive sensitivity specificity compartment",
    "pooled_test": "time origin nodes positive sensitivity specificity compartment",
    "count": "time origin compartment count nodes",
    "one_of": "compartment weights",
    "by_attribute": "name values",
    "wave": "mean amplitude period peak",
    "ramp": "times values",
    "function": "name",
    "reaction": "before after rate layer factor",
    "stay": "count exits",
    "contacts": "nodes pairs starts ends seconds time_unit description repeats attributes origin date",
    "network": "nodes layers attributes",
    "inputs": "network description initial observations order",
}


@pytest.mark.parametrize("kind", SAVED_FIELDS)
def test_a_saved_record_keeps_the_fields_of_format_1(kind):
    """A later field needs a default, or else older files could not be built."""
    own = {field.name: field.default is not MISSING for field in fields(codec._RECORDS[kind])}
    assert all(own[name] for name in own.keys() - SAVED_FIELDS[kind].split())
    assert own.keys() >= set(SAVED_FIELDS[kind].split())
