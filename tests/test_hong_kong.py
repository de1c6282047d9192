import functools

import numpy as np
import pytest
from scipy import linalg, optimize

import mpsepi as me
from tests.hong_kong import DAYS, PAIRS, example, invent_tables, real_study
from tests.shared import needs_shared

STATES = ["IS", "II", "IR", "RS", "RI", "RR"]


@functools.cache
def after(wait, tau, gamma):
    flows = np.zeros((6, 6))
    flows[[1, 3, 2, 4, 5, 5], [0, 0, 1, 1, 2, 4]] = tau, *[gamma] * 5
    return linalg.expm(wait * (flows - np.diag(flows.sum(axis=0))))


@functools.cache
def chance_of(pair, tau, gamma):
    """Of the swabs of two people, by a dense exponential. A dot is no swab."""
    state = np.eye(6)[0]
    for wait, results in zip(np.diff([0, *DAYS]), zip(*pair, strict=True), strict=True):
        state = after(wait, tau, gamma) @ state
        for member, result in enumerate(results):
            positive = np.array([0.9 if each[member] == "I" else 0.005 for each in STATES])
            state *= {"1": positive, "0": 1 - positive, ".": 1}[result]
    return state.sum()


@pytest.fixture
def tables(tmp_path):
    return invent_tables(tmp_path)


def test_the_attack_rate_of_pairs_has_the_interval_of_a_direct_profile(tables, capsys):
    """The contact is infected with the chance tau / (tau + gamma)."""

    def profile(share):
        def loss(gamma):
            return -sum(np.log(chance_of(pair, gamma * share / (1 - share), gamma)) for pair in PAIRS)

        return optimize.minimize_scalar(loss, bounds=(0.01, 1)).fun

    top = optimize.minimize_scalar(profile, bounds=(0.05, 0.95))
    ends = [optimize.brentq(lambda x: profile(x) - top.fun - 1.9207, top.x, end, xtol=1e-4) for end in (0.01, 0.99)]
    found = example().analyse("all", example().read_study(*tables))
    assert found["attack rate"] == pytest.approx([top.x, *ends], abs=3e-3)
    assert "60 swabs in 10 households. Skipped 1 without a result, 1 without a day, and 2" in capsys.readouterr().out


def test_the_papers_rule_leaves_out_a_household_with_two_first_cases(tables):
    study = example().read_study(*tables).of_strain("pandemic")
    spared = chance_of(("1..", "000"), 0.1, 0.2) / chance_of(("1..", "0.."), 0.1, 0.2)
    assert example().by_the_papers_rule(study, me.SIR(0.1, 0.2), "pandemic") == pytest.approx((8, 2, 8 * (1 - spared)))


def test_what_isolation_and_masks_avert_in_pairs_has_its_closed_form(tables):
    """Isolation saves a contact who would have been infected after it. The horizon leaves out under 1e-7."""
    tau, gamma, works, pairs = 0.1, 0.2, 0.7, len(PAIRS)
    share = tau / (tau + gamma)
    isolation = [works * share * np.exp(-(tau + gamma) * day) for day in example().DELAYS]
    averted = pairs * np.array([0, *isolation, share - tau / (tau + 2 * gamma)])
    found = example().compare_measures(example().read_study(*tables), me.SIR(tau, gamma), tau, works)
    assert found.converged
    assert (abs(found.table.averted - averted) <= found.table.averted_error).all()


def test_missing_and_swapped_files_are_named(tables):
    with pytest.raises(SystemExit, match=r"swabs\.csv is the study's other table.*first"):
        example().read_study(*reversed(tables))
    with pytest.raises(SystemExit, match=r"absent\.csv cannot be read \(No such file"):
        example().read_study(tables[0], tables[1].with_name("absent.csv"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("qPCR", "load", "has no column qPCR"),
        ("99,0,1,50", "99,0,1,many", "line 3: qPCR is not a number"),
        ("99,0,1", "99,2,1", "line 3.*no such household or member"),
        ("99,0,1", "98,0,1", "line 3: an earlier row"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(old, new, message, tables):
    tables[1].write_text(tables[1].read_text().replace(old, new))
    with pytest.raises(SystemExit, match=message):
        example().read_study(*tables)


@needs_shared
@pytest.mark.parametrize(("strain", "percent"), [("pandemic", 8), ("seasonal", 9)])
def test_the_papers_rule_gives_the_published_attack_rate(strain, percent):
    contacts, cases, _ = example().by_the_papers_rule(real_study().of_strain(strain), me.SIR(0.02, 0.2), strain)
    assert round(100 * cases / contacts) == percent
