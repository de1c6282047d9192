import runpy

import pytest

from tests.shared import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "simulates_the_largest"), [([], False), (["--large"], True)])
def test_the_simulator_lies_on_the_curves_of_all_four_figures(tmp_path, capsys, flags, simulates_the_largest):
    main = runpy.run_path(ROOT / "examples" / "paper_figures.py")["main"]
    main.__globals__.update(DEPTHS=range(2, 5), DEEPEST_BY_DEFAULT=3)
    assert main([*flags, "--out", str(tmp_path / "new")]) == 0
    assert len(list((tmp_path / "new").glob("*.png"))) == 4
    printed = capsys.readouterr().out
    assert "N = 30:" in printed
    assert ("N = 46:" in printed) == simulates_the_largest
