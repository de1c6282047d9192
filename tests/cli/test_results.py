import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mpsepi as me
from mpsepi.cli import outputs
from mpsepi.cli.app import app
from tests.cli.conftest import table

RUN = "run net.csv --model SIR --tau 0.8 --gamma 0.4 --infected 7 --times 1,2"


def test_the_saved_run_is_the_one_in_the_table_and_gives_the_same_report(mpsepi):
    assert mpsepi(f"{RUN} --title Ward")[0] == 0
    np.testing.assert_allclose(me.load("results").marginals.values.ravel(), table(), rtol=1e-14)
    assert mpsepi("report results --out again.html")[0] == 0
    assert Path("again.html").read_bytes() == Path("results/report.html").read_bytes()


def test_large_states_are_left_out_and_it_says_so(mpsepi, monkeypatch):
    monkeypatch.setattr(outputs, "_ALL_STATES", 10)
    assert "holds only the last" in mpsepi(f"{RUN} --no-report")[1] and me.load("results").state_times.tolist() == [2]
    assert not Path("results/report.html").exists()


def test_the_findings_come_first_and_build_no_state_if_none_is_wanted(mpsepi):
    _, first, *_ = mpsepi(f"{RUN} --no-report")[1].splitlines()
    assert first.startswith("Ever infected: ") and "Likely range: 1 to 4" in first
    assert "no likely range" in mpsepi(f"{RUN} --no-report --states none")[1]
    assert "readings" not in me.load("results")._extras


def test_a_disk_that_fills_at_the_saved_run_leaves_the_earlier_results(mpsepi, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    mpsepi(RUN)
    before = {path: path.read_bytes() for path in Path("results").iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    status, _, err = mpsepi(RUN.replace("0.8", "0.1"))
    assert status == 2 and "No space left" in err
    assert {path: path.read_bytes() for path in Path("results").iterdir()} == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("report net.csv", "not a result that mpsepi saved"),
        ("report .", "holds no result.nc"),
        ("report absent", "absent"),
        ("report", "--help"),
        ("rnu net.csv", "run"),
        ("run absent.toml", "absent.toml"),
        ("infer net.csv --model SI --tau 1 --infected 7", "--observations"),
    ],
)
def test_a_mistake_is_one_message(mpsepi, line, message):
    status, _, err = mpsepi(line)
    assert status == 2 and err.startswith("Error: ") and message in err


def test_the_help_has_an_example_for_each_command_and_needs_no_numerical_library(mpsepi):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mpsepi", "--help"], capture_output=True, text=True
    )
    assert not re.search(r"\| +(numpy|scipy|pandas|numba|networkx|matplotlib|h5py)$", done.stderr, re.MULTILINE)
    for command in (name for name in app if not name.startswith("-")):
        assert f"  mpsepi {command} " in done.stdout and f"Example: mpsepi {command} " in mpsepi(f"{command} --help")[1]
