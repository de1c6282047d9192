"""What many tests use: real data that is kept beside the checkout, and seeds for quick and slow runs."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
VILLAGE = SHARED / "data" / "tnet_malawi_pilot.csv.gz"

needs_shared = pytest.mark.skipif(not VILLAGE.exists(), reason="the folder of real data is absent")


def slow(*values):
    """One case of a parametrised test, which `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def seeds(quick, last):
    """The first few run in `make test`, and the others in `make test-slow`."""
    return [*range(quick), *map(slow, range(quick, last))]
