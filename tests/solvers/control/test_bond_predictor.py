"""On estimates whose error falls with the cube of the bond."""

from types import SimpleNamespace

import pytest

from mpsepi.solvers.control.bond_predictor import APART, next_bonds


def estimate(rival, bond):
    def trial(bond):
        worst = SimpleNamespace(saturated=True, discarded=bond**-6.0, dropped=0.0)
        return SimpleNamespace(limit=SimpleNamespace(max_bond=bond, cutoff=1e-9), worst=worst)

    return SimpleNamespace(fine=trial(bond), rival=trial(rival), change=rival**-3.0, before=None)


@pytest.mark.parametrize("least", range(53, 110, 4))
def test_the_last_bond_has_a_rival_well_below_it_and_overshoots_little(least):
    tried = (20, 32, 52, 76)
    (*new, last), is_last = next_bonds(estimate(52, 76), tried, 1.4 * least**-3.0)
    rival = max(each for each in (*tried, *new) if APART * each <= last)
    assert is_last and last > 76 and least / 1.2 <= rival <= 1.35 * least
