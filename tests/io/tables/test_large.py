"""Large tables take short cuts. Whatever a file holds, they give what reading it line by line gives."""

import random
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import mpsepi as me
from mpsepi.io.tables import layout
from mpsepi.io.tables.cells import Cells, distinct, plain_integers, plain_numbers
from mpsepi.io.tables.grid import read_grid
from mpsepi.io.tables.source import open_source
from mpsepi.io.tables.table import table_of
from mpsepi.io.tables.times import moments_in
from tests.shared import seeds

KINDS = [
    lambda draw: str(draw.randrange(40)),
    lambda draw: str(draw.randrange(-(10**17), 10**17)),
    lambda draw: f"{draw.uniform(-9, 900):.{draw.randrange(9)}f}",
    lambda draw: f"{draw.uniform(1, 9):.3f}".replace(".", ","),
    lambda draw: repr(draw.random() * 10 ** draw.randrange(-30, 30)),
    lambda draw: draw.choice(["ann", "María", "Mari\u0301a", "participant_1", "participant_2", "李", "Ann"]),
    lambda draw: f"P{draw.randrange(10**6)}",
    lambda draw: draw.choice(["", "4", "NA"]),
    lambda draw: f"2024-0{draw.randrange(1, 4)}-{draw.randrange(10, 29)}",
    lambda draw: f"19{draw.randrange(60, 80)}-03-01T{draw.randrange(10, 24)}:{draw.randrange(10, 60)}:07Z",
    lambda draw: f"{draw.randrange(1, 10**4):04}-12-31 {draw.randrange(10, 24)}:{draw.randrange(10, 60)}",
]
ODD_CELLS = [
    *("", " ", " 7 ", "007", "-0", "-", "+1", "1.", ".5", "1,", "1.2.3", "1e5", "1e999", "1_0", "nan", "9" * 19, "1-2"),
    *('"', '""', '"a"', '" a "', 'a"b', '"a""b"', '"a,b"', '"a\nb"', '"a" ', "#1", "% x", '"# x"', "//", "#N/A", "{}"),
    *("\t", "\xa07", "7\u2003", "\x1c", "x" * 64, "é" * 70, "source", "a b", "\u22121", "{'n': 1}", "\t#"),
    *("2023-02-29", "0000-01-01", "2024-03-01 24:00", "2024-03-01T08:00", "1970-03-01T10:10:60Z", "2024-13-01"),
]
TITLES = ["source", "target", "weight", "date"]


def random_file(draw):
    kinds, separator = draw.choices(KINDS, k=draw.randint(1, 4)), draw.choice([*",,;;\t|  ", ", ", " \t"])
    rows = [[kind(draw) for kind in kinds] for _ in range(draw.randint(112, 125))]
    for _ in range(draw.choice([0, 1, 1, 2])):
        rows[draw.randrange(100, len(rows))][draw.randrange(len(kinds))] = draw.choice(ODD_CELLS)
    quote, ending = draw.choice(["", "", "", '"']), draw.choice(["", "", "", " ", separator])
    titled = [TITLES[: len(kinds)]] * draw.randrange(2)
    lines = [separator.join(quote + cell + quote for cell in row) + ending for row in titled + rows]
    if draw.random() < 0.3:
        lines.insert(draw.choice([0, 1, 109, 111, -1]), draw.choice(["", "# note", "Week 1", lines[0], 3 * separator]))
    newline = draw.choice(["\n", "\r\n", "\r"])
    return newline.join(lines) + newline * draw.randrange(3)


def outcome(call, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = call(*arguments)
        except me.InputError as cause:
            found = str(cause)
    return found, [str(each.message) for each in caught]


def labels(table, column):
    nodes, tails, heads = table.labels(0, column)
    return nodes.labels, tails.tolist(), heads.tolist()


def moments(table, column):
    found = moments_in(table, [column], None)
    return found and (found.seconds.tolist(), found.dated, found.zoned, found.whole_days)


def numbers(table, column):
    return table.numbers(column, "value", "").tobytes()


def all_about(path, were_cells):
    grid = read_grid(open_source(path), None, ())
    table = table_of(grid, header=None)
    were_cells.append(isinstance(table.columns[0], Cells))
    read = [outcome(each, table, k) for k in range(len(table.columns)) for each in (labels, moments, numbers)]
    cells = [(list(each), each[-1], each[3:-2], "" in each, distinct(each)[0]) for each in table.columns]
    return list(grid.rows), grid.comments, grid.separator, table.header, list(table.lines), cells, read


def network(path):
    graph = me.read_network(path)
    return list(graph), list(graph.edges(data=True)), graph.graph


def nodes(path):
    table = me.read_nodes(path)
    return table.to_csv(), table.index.dtype, list(table.dtypes)


@pytest.mark.parametrize("seed", seeds(1, 20))
def test_the_short_cuts_give_the_same_cells_values_warnings_and_errors(saved, seed):
    draw, were_cells = random.Random(seed), []
    for _ in range(60):
        path, found = saved(random_file(draw)), []
        for head in (110, 10**9):
            with mock.patch.object(layout, "HEAD", head):
                found.append([outcome(all_about, path, were_cells), outcome(network, path), outcome(nodes, path)])
        assert found[0] == found[1], path.read_bytes()[-600:]
    assert sum(were_cells) > 10


@pytest.mark.parametrize(
    "style", [{}, {"sep": ";", "decimal": ","}, {"sep": " "}, {"sep": "\t", "lineterminator": "\r\n"}, {"quoting": 2}]
)
def test_what_pandas_writes_takes_the_short_cuts_and_keeps_every_digit(saved, style):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"i": rng.integers(-99, 10**12, 3_000), "j": "María", "w": rng.normal(size=3_000).round(9)})
    grid = read_grid(open_source(saved(table.to_csv(index=False, **style))), None, ())
    first, second, third = table_of(grid, header=None).columns
    assert plain_integers(first).tolist() == table.i.tolist() and distinct(second)[0] == ["María"]
    assert plain_numbers(third, style.get("decimal", ".")).tolist() == table.w.tolist()


@pytest.mark.parametrize(
    ("reader", "title", "sound", "faulty"),
    [
        (me.read_network, "weight", "1", "n/a"),
        (me.read_network, "weight", "1e-3", "1e-"),
        (me.read_contacts, "time", "2024-02-29", "2023-02-29"),
    ],
)
def test_a_fault_far_down_is_named_by_its_line(saved, reader, title, sound, faulty):
    rows = (f"{k},{k + 1},{faulty if k == 9_500 else sound}\n" for k in range(10_000))
    with pytest.raises(me.InputError, match=f'line 9503: .*"{faulty}"'):
        reader(saved(f"# note\nfrom,to,{title}\n" + "".join(rows)))
