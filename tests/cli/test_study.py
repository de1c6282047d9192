from pathlib import Path

import pandas as pd
import pytest
from matplotlib import image

STUDY = "study net.csv --model SIR --tau 0.8 --gamma 0.4 --infected 7 --times 2"


# Older matplotlib calls names that pyparsing deprecates. Python hides that from users, and pytest would not.
@pytest.mark.filterwarnings("ignore::DeprecationWarning:matplotlib|pyparsing")
def test_a_study_writes_tables_and_plots(mpsepi):
    status, out, err = mpsepi(f"{STUDY} --bonds 1,9 --dts 0.01 --orders chosen,random --sizes 1,2,4 --taus 0,1")
    table, needed = pd.read_csv("results/study.csv"), pd.read_csv("results/bond_needed.csv")
    assert (status, err) == (0, "") and "Against exact" in out and len(table) == 8
    assert table.error[table.bond == 9].max() < 1e-4 < 1e-2 < table.error[table.bond == 1].min()
    own = needed[needed.truncation == "covariance"].bond.tolist()
    assert own[0] == own[3] == 1 and 1 < own[1] <= 3 < own[2] <= 12
    assert min(image.imread(f"results/{name}.png").std() for name in ("study", "bond_needed")) > 0.05


@pytest.mark.filterwarnings("ignore::DeprecationWarning:matplotlib|pyparsing")
def test_a_study_puts_engines_side_by_side(mpsepi):
    status, out, err = mpsepi(f"{STUDY} --bonds 1,9 --dts 0.02 --methods tebd,tdvp --truncations covariance --taus 1")
    table, needed = pd.read_csv("results/study.csv"), pd.read_csv("results/bond_needed.csv")
    assert (status, err) == (0, "") and "by tdvp" in out and needed.method.tolist() == ["tebd", "tdvp"]
    errors = table.set_index(["bond", "method"]).error
    assert len(errors) == 4 and errors[9].max() < 1e-3 and errors[1].min() > 1e-2


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--methods exact", '"tdvp"'), ("--bonds x", "--bonds"), ("--sizes 9", "4 nodes"), ("--orders x", "Choose one")],
)
def test_bad_flags_write_nothing(mpsepi, flags, message):
    status, _, err = mpsepi(f"{STUDY} {flags}")
    assert status == 2 and message in err and not Path("results").exists()
