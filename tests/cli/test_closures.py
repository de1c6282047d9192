import json
from pathlib import Path

import numpy as np
import pytest

from tests.cli.conftest import GRAPH, table
from tests.oracle import sir_case
from tests.solvers.closures.oracle import pair

SIR = "net.csv --model SIR --gamma 0.4 --infected 7 --method pair"
RUN = f"run {SIR} --tau 0.8 --times 1,2.5"


def summary():
    found = json.loads(Path("results/summary.json").read_text())
    return found["method"], found["converged"], found["error"]


def test_a_run_is_done_and_claims_no_error(mpsepi):
    status, out, err = mpsepi(RUN)
    assert (status, err, summary()) == (0, "", ("pair", False, None)) and "No error estimate" in out
    expected = pair(sir_case(GRAPH, 0.8, 0.4, [7], [1, 2.5]))
    np.testing.assert_allclose(table().to_xarray().sel(node=list(GRAPH), compartment=list("SIR")), expected, atol=1e-6)


def test_a_run_that_is_out_of_time_has_status_3(mpsepi):
    status, _, err = mpsepi(f"{RUN} --time-limit 1e-9")
    assert (status, summary()) == (3, ("pair", False, None)) and "not the closure" in err


def test_a_sweep_is_done_and_claims_no_error(mpsepi, scheduler):
    status, out, _ = mpsepi(f"sweep {SIR} --vary tau=0.4,0.8 --times 1 --scheduler {scheduler}")
    assert (status, summary()) == (0, ("pair", False, None)) and out.count("no estimate") == 2


@pytest.mark.parametrize(
    "line",
    [
        f"{RUN} --checkpoint run.npz",
        RUN.replace("run", "check"),
        f"infer {SIR} --tau 0.8 --observations seen.csv",
        f"fit {SIR} --tau 0.8 --observations seen.csv",
    ],
)
def test_what_a_closure_cannot_do_is_bad_input(mpsepi, line):
    Path("seen.csv").write_text("time,node,result\n1,2,I\n")
    status, _, err = mpsepi(line)
    assert status == 2 and "a closure" in err and not Path("results/summary.json").exists()
