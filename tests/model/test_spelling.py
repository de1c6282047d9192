"""A message names an argument as its reader would write it: as a keyword, a flag or a key."""

import contextvars
import re
from dataclasses import replace

import networkx as nx
import pytest

import mpsepi as me
from mpsepi.errors import SPELLING
from mpsepi.system.resources import explaining_memory

EDGE, START = nx.path_graph(2), {"I": [0]}
VISIT = me.Contacts.from_rows([(0, 1, 0, 1)])
UNITS = me.Layers(home=replace(VISIT, time_unit="day"), work=replace(VISIT, time_unit="hour"))


def run_out_of_memory():
    with explaining_memory():
        raise MemoryError


# A call, and its words as keywords, flags and keys. None where the command's flags cannot make that mistake.
MISTAKES = [
    (
        lambda: me.compile(me.SI(1), nx.Graph([(0, 1, {"weight": -1})])),
        ("with weight=None.", "with --weight none.", "with weight = false."),
    ),
    (
        lambda: me.Model(["I -> R : 1"], ["S", "I"]),
        ("in compartments=['S', 'I'].", "in --compartments ['S', 'I'].", "in compartments = ['S', 'I']."),
    ),
    (
        lambda: me.evolve(me.Model(["I -> R : 1"]), EDGE, START, 1),
        ("model compartments=[...],", "model --compartments [...],", "model compartments = [...],"),
    ),
    (lambda: me.Model(["I -> R : my_rate"]), ("in my_rate=0.5.", "in --rate my_rate=0.5.", "in my_rate = 0.5.")),
    (
        lambda: me.compile(me.SI(me.Layers(home=1)), EDGE),
        ("as Layers(home=graph, ...).", "as Layers(home=graph, ...).", "as [network.layers.home]."),
    ),
    (lambda: me.evolve(me.SI(1), UNITS, START, 1), ("one time_unit.", "one --time-unit.", "one time_unit.")),
    (lambda: me.evolve(me.SI(1), VISIT, START, 2), ("repeated()", "--repeat.", "repeat = true.")),
    (lambda: me.evolve(me.SI(me.Schedule({0: 1}, until=1)), EDGE, START, 2), ("repeat=True.", None, "repeat = true.")),
    (lambda: me.final_size(me.Model(["I -> S : 1"]), EDGE, START), ('in active="I".', None, 'in active = "I".')),
    (run_out_of_memory, ("lower max_bond,", "lower --max-bond,", "lower max_bond,")),
]


@pytest.mark.parametrize(
    ("call", "spelling", "words"),
    [
        (call, spelling, words)
        for call, texts in MISTAKES
        for spelling, words in zip(("keywords", "flags", "keys"), texts, strict=True)
        if words
    ],
)
def test_a_remedy_is_spelt_as_the_user_writes_it(call, spelling, words):
    context = contextvars.copy_context()
    context.run(SPELLING.set, spelling)
    with pytest.raises(me.InputError, match=re.escape(words)):
        context.run(call)
