"""What many tests use: real data that is kept beside the checkout, and seeds for quick and slow runs."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
VILLAGE = SHARED / "data" / "tnet_malawi_pilot.csv.gz"

needs_shared = pytest.mark.skipif(not VILLAGE.exists(), reason="the folder of real data is absent")


def seeds(quick, last):
    """The first few run in `make test`, and all in `make test-all`."""
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, last))]
