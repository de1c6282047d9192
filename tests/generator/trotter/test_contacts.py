import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpsepi as me
from mpsepi.generator.trotter.circuit import NO_SWAP, SWAP
from mpsepi.generator.trotter.gatherings import gatherings
from mpsepi.runs.options import Options
from mpsepi.runs.problem import pose
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.tebd.discretisation import TEBD
from tests.shared import SHARED, VILLAGE, needs_shared

RELAY = [(0, 1, "ann", "bo"), (2, 2.5, "bo", "cy")]
METHODS = [("exact", 1e-10), ("mps", 1e-8), ("gillespie", 5e-3)]


def ever_infected(contacts, source, time=None, **options):
    run = me.evolve(me.SIR(2, 0.5), contacts, {"I": [source]}, time or contacts.duration, **options)
    return 1 - run.marginals.isel(time=-1).sel(compartment="S").to_series(), run


@pytest.mark.parametrize(("method", "tol"), METHODS)
def test_an_infection_goes_only_forward_in_time(method, tol):
    contacts, options = (
        me.Contacts.from_rows(RELAY),
        {"method": method, "tol": tol, **({"seed": 1} if tol > 1e-3 else {})},
    )
    # Bo is infected at s with the density 2·exp(−2.5 s), must last until time 2, and then has half a unit.
    relayed = np.exp(-1) * (1 - np.exp(-2)) * 0.8 * (1 - np.exp(-1.25))
    found, _ = ever_infected(contacts, "ann", **options)
    assert found.tolist() == pytest.approx([1, 0.8 * (1 - np.exp(-2.5)), relayed], abs=tol)
    assert ever_infected(contacts, "cy", **options)[0]["ann"] == pytest.approx(0, abs=1e-14)


def test_contacts_that_do_not_overlap_have_no_step_error():
    rows = [(k, k + 0.8, k % 5, (3 * k + 1) % 7 + 5) for k in range(30)]
    problem = me.SIS(1.5, 0.1, 0.01), me.Contacts.from_rows(rows), {"I": [0]}, [7.5, 29.8]
    plain, exact = me.evolve(*problem, dt=100, max_bond=64), me.evolve(*problem, method="exact")
    assert abs(plain.marginals - exact.marginals).max() < 1e-11


def test_a_pair_that_meets_again_is_not_swapped_again():
    def swaps(rounds):
        rows = [(2 * k + lag, 2 * k + lag + 0.5, 0, other) for k in range(rounds) for lag, other in ((0, 9), (1, 8))]
        contacts = me.Contacts.from_rows(rows, nodes=range(10))
        problem = pose(me.SI(1), contacts, {"I": [0]}, contacts.duration, "weight", range(10))
        schedule = TEBD(Evolution(problem), Options()).schedule
        return sum(np.count_nonzero(step.circuit[:, SWAP] != NO_SWAP) for step in schedule.walk()(0, 1, False))

    assert 7 <= swaps(20) <= 20  # Going out and back each time would take 600.


def test_a_state_has_the_order_that_the_contacts_left_and_can_be_continued():
    rows = [(k / 4, k / 4 + 0.4, k % 7, (2 * k + 3) % 7) for k in range(16) if k % 7 != (2 * k + 3) % 7]
    contacts, model = me.Contacts.from_rows(rows, nodes=range(7), until=4), me.SIR(3, 0.3)
    first = me.evolve(model, contacts, {"I": [0]}, 2, tol=1e-7, order=range(7)).state(2)
    assert first.order != list(range(7))
    rest, whole = (
        me.evolve(model, contacts.between(2, 4), first, 2),
        me.evolve(model, contacts, {"I": [0]}, 4, method="exact"),
    )
    assert abs(rest.marginals.values - whole.marginals.values).max() <= rest.error + 1e-7


def test_the_order_of_rows_repeats_and_overlaps_change_nothing():
    untidy = [
        (2, 2.5, "cy", "bo"),
        (0.5, 1, "bo", "ann"),
        (0, 0.7, "ann", "bo"),
        (2, 2.5, "bo", "cy"),
        (3, 3, "ann", "cy"),
    ]
    with (
        pytest.warns(me.InputWarning, match="Contact 5: nothing can happen"),
        pytest.warns(me.InputWarning, match="Contact 6: dropped 1 contact of a person with themself"),
    ):
        contacts = me.Contacts.from_rows(pd.DataFrame([*untidy, (0, 1, "bo", "bo")]), nodes=["ann", "bo"], until=2.5)
    assert ever_infected(contacts, "ann")[0].tolist() == ever_infected(me.Contacts.from_rows(RELAY), "ann")[0].tolist()


def test_a_recording_ends_unless_it_is_repeated():
    contacts = me.Contacts.from_rows([(0, 0.5, 0, 1)], until=1)
    for call in (me.evolve, lambda *problem: me.log_likelihood(*problem[:3], [(problem[3], 1, "I")])):
        with pytest.raises(me.InputError, match=r"recording of the network ends at time 1, and time 1\.5 is past"):
            call(me.SI(1), contacts, {"I": [0]}, 1.5)
    for period, exposure in ((None, 1.7), (2, 1.0)):
        run = me.evolve(me.SI(1), contacts.repeated(period), {"I": [0]}, 3.2)
        assert run.marginals[0, 1, 0] == pytest.approx(np.exp(-exposure))
    assert contacts.repeated(2).aggregate()[0][1]["weight"] == 0.25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: me.Contacts.from_rows([(0, 1, 0, 1), (3, 2, 0, 1)]),
            r"Contact 2, \(3, 2, 0, 1\): it ends at 2, before",
        ),
        (lambda: me.Contacts.from_rows([(0, 1, 2)]), "Contact 1.*start, end, node, node"),
        (lambda: me.Contacts.from_rows([("ann", "bo", 0, 1)]), 'its start is "ann"'),
        (lambda: me.Contacts.from_rows([(0, 1, "ann", np.nan)]), "this is no contact"),
        (lambda: me.Contacts.from_rows("contacts.csv"), "read_contacts"),
        (lambda: me.Contacts.from_rows([]), "no length"),
        (lambda: me.Contacts.from_rows(RELAY).between(1, 3), "no part of the recording"),
        (lambda: me.Contacts.from_rows(RELAY).repeated(1), "shorter than the recording"),
        (lambda: me.evolve(me.SI(1), me.Contacts.from_rows(RELAY).repeated(), {"I": 0.1}, 1e9), "unit of time"),
    ],
)
def test_bad_contacts_are_refused(call, message):
    with pytest.raises(me.InputError, match=message):
        call()


@pytest.mark.parametrize("idle", [0, 60])
def test_an_infection_before_any_contact_could_bring_it_is_impossible(idle):
    problem = me.SIR(2, 0.5), me.Contacts.from_rows(RELAY, nodes=range(idle))
    for source, seen in (("ann", (2, "cy", "I")), ("cy", (2.5, "ann", "R"))):
        with pytest.raises(me.InputError, match=r"Observation 2.*cannot hold"):
            me.infer(*problem, {"I": [source]}, [(0.5, source, "I"), seen])
    assert me.infer(*problem, me.one_of("I"), [(2, "cy", "I")]).sources["cy"] == pytest.approx(1)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 4), st.integers(0, 5), st.integers(1, 5)), max_size=20))
def test_gatherings_are_the_components_at_every_time_in_each_nodes_own_order(rows):
    pairs = np.array([(a, (a + b) % 6) for *_, a, b in rows], dtype=int).reshape(-1, 2)
    spans = np.array([(start, start + length) for start, length, *_ in rows], dtype=float).reshape(-1, 2)
    found = gatherings(pairs, spans)
    for time in np.arange(14) + 0.5:
        links = np.flatnonzero((spans[:, 0] < time) & (time < spans[:, 1]))
        now = [each for each in found if each.begin < time < each.end]
        assert sorted(link for each in now for link in each.links) == links.tolist()
        components = nx.connected_components(nx.Graph(pairs[links].tolist()))
        assert sorted(sorted(each.nodes) for each in now) == sorted(map(sorted, components))
    for node in range(6):
        times = [time for each in found if node in each.nodes for time in each[:2]]
        assert times == sorted(times)


@needs_shared
@pytest.mark.parametrize(
    ("file", "tau", "source"),
    [(VILLAGE.name, 80, 70), pytest.param("hospital_lyon_contacts.dat.gz", 12.5, 1157, marks=pytest.mark.slow)],
)
def test_two_days_of_real_contacts_agree_with_the_sampler(file, tau, source):
    problem = me.SIR(tau, 0.2), me.read_contacts(SHARED / "data" / file), {"I": [source]}, [1, 2]
    run, sampled = me.evolve(*problem, tol=1e-2), me.evolve(*problem, tol=1e-2, method="gillespie", seed=1)
    assert run.converged and abs(run.marginals - sampled.marginals).max() < 1e-2
    assert 9 < (1 - run.marginals.sel(time=2, compartment="S")).sum() < 11


def test_a_table_is_read_by_the_names_of_its_columns():
    table = pd.DataFrame({"i": [0, 1], "j": [1, 2], "Start": [3, 5], "end_time": [4, 7]})
    assert list(me.Contacts.from_rows(table).aggregate().edges(data="weight")) == [(0, 1, 1 / 7), (1, 2, 2 / 7)]
    with pytest.raises(me.InputError, match="Give four: start, end"):
        me.Contacts.from_rows(table.rename(columns={"end_time": "duration"}))


def test_a_time_beside_an_end_is_a_start(tmp_path):
    (path := tmp_path / "met.csv").write_text("time,end,i,j\n0,600,1,2\n600,800,2,3\n")
    assert list(me.read_contacts(path).aggregate().edges(data="weight")) == [(1, 2, 0.75), (2, 3, 0.25)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0 60 1 2\n60 80 2 3\n100 120 3 4\n", "looks like start, end"),
        ("time,start,i,j\n600,0,1,2\n800,600,2,3\n", '"start" is not used'),
        ("start,end,i,j\n0,60,1,2\n70,70,2,3\n", "line 3.*length 0"),
    ],
)
def test_intervals_that_would_be_lost_get_a_warning(tmp_path, text, words):
    (path := tmp_path / "met.txt").write_text(text)
    with pytest.warns(me.InputWarning, match=words):
        me.read_contacts(path)


def test_stamps_given_as_rows_get_a_warning():
    with pytest.warns(me.InputWarning, match="Contact 1: nothing can happen in 2 contacts"):
        me.Contacts.from_rows([(0, 0, 0, 1), (1, 1, 1, 2)])


def test_a_part_of_a_repeated_recording_may_span_rounds():
    part = me.Contacts.from_rows([(0, 0.5, "a", "b"), (0.75, 2, "b", "c")]).repeated().between(5, 8.25)
    pairs, spans = part.until(3.25, "")
    assert (part.duration, part.repeats, pairs[:, 0].tolist()) == (3.25, False, [1, 0, 1, 0])
    assert spans.tolist() == [[0, 1], [1, 1.5], [1.75, 3], [3, 3.25]]


def test_layers_from_two_files_share_a_clock(tmp_path):
    (home := tmp_path / "home.csv").write_text("start,end,i,j\n0,3600,0,1\n")
    (work := tmp_path / "work.csv").write_text("start,end,i,j\n1800,3600,1,2\n7000,7200,1,2\n")

    def last(unit="hour", **options):
        layers = me.Layers(
            a=me.read_contacts(home, 20, "hour", **options), b=me.read_contacts(work, 20, unit, **options)
        )
        return me.evolve(me.SI(1), layers, {"I": [0]}, 1, method="exact").marginals.sel(node=2, compartment="I").item()

    # Node 1 is infected before the second half hour, or in it and early enough.
    fade = np.exp(-0.5)
    assert last(origin=0) == pytest.approx((1 - fade) ** 2 + fade * (1 - 1.5 * fade))
    with pytest.warns(me.InputWarning, match="begin at 0 and at 1800"):
        last()
    with pytest.raises(me.InputError, match="in hours and in minutes"):
        last("minute", origin=0)
    with pytest.raises(me.InputError, match="after the first contact"):
        last(origin=10)


def test_parts_that_disagree_on_an_attribute_are_refused():
    first, second = nx.path_graph(2), nx.path_graph(2)
    for graph, value in ((first, 1), (second, 5)):
        nx.set_node_attributes(graph, value, "r")
    for network in (me.Layers(a=first, b=second), me.Schedule({0: first, 0.5: second})):
        with pytest.raises(me.InputError, match="Node 0 has the r 1 in one part of the network and 5"):
            me.evolve(me.SIR(1, me.by_attribute("r")), network, {"I": [0]}, 1)


def test_intervals_without_a_second_node_name_that_cause(tmp_path):
    (path := tmp_path / "met.csv").write_text("start,end,i\n0,600,1\n")
    with pytest.raises(me.InputError, match="no usual name for the two nodes"):
        me.read_contacts(path)
