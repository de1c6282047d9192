"""Real data that is kept beside the checkout, not in it."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
VILLAGE = SHARED / "data" / "tnet_malawi_pilot.csv.gz"

needs_shared = pytest.mark.skipif(not VILLAGE.exists(), reason="the folder of real data is absent")
