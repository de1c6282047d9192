import errno
import hashlib
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from matplotlib import image

from mpsepi.cli import run as run_command
from tests.cli.conftest import GRAPH, table
from tests.oracle import sir_case
from tests.shared import SHARED, VILLAGE, needs_shared

SIR = "net.csv --model SIR --tau 0.8 --gamma 0.4 --infected 7 --times 1,2.5"


def files():
    return {path.name: path.read_bytes() for path in Path("results").iterdir()}


@pytest.mark.parametrize(
    ("line", "tol"),
    [
        (SIR, 1e-5),
        (SIR + " --method exact", 1e-10),
        (SIR + " --method gillespie --seed 1", 1e-2),
        (
            "net.csv --reaction 'S + I -> I + I : b' --reaction 'I -> R : 0.4' --rate b=0.8 --start I=7 --times 1,2.5",
            1e-4,
        ),
    ],
)
def test_run_writes_the_table_the_summary_and_the_plot(mpsepi, line, tol):
    status, out, err = mpsepi(f"run {line} --tol {tol}")
    assert (status, err) == (0, "")
    assert "4 nodes, 4 undirected edges" in out and "weights from column 3" in out and "Converged" in out
    expected = sir_case(GRAPH, 0.8, 0.4, [7], [1, 2.5]).marginals
    np.testing.assert_allclose(table().to_xarray().sel(node=list(GRAPH), compartment=list("SIR")), expected, atol=tol)
    summary = json.loads(files()["summary.json"])
    assert summary["converged"] is True and summary["error"] <= summary["tol"] == tol
    np.testing.assert_allclose(summary["expected_counts"]["R"], expected[..., 2].sum(axis=1), atol=4 * tol)
    assert summary["sha256"] == {
        name: hashlib.sha256(data).hexdigest() for name, data in files().items() if "summary" not in name
    }
    assert image.imread("results/marginals.png").std() > 0.05


def test_contacts_are_aggregated_and_until_spaces_the_times(mpsepi):
    Path("contacts.dat").write_text("20 a b\n80 a b\n")
    assert (
        mpsepi("run contacts.dat --contacts aggregate --time-unit day --model si --tau 2 --infected a --until 12")[0]
        == 0
    )
    np.testing.assert_allclose(table()[:, "b", "S"], np.exp(-np.arange(13)), atol=1e-3)


def test_chances_pass_over_named_nodes(mpsepi):
    assert (
        mpsepi("run net.csv --model SIR --tau 1 --gamma 1 --infected 1,2 --chance I=0.1 --chance R=0.2 --times 0")[0]
        == 0
    )
    np.testing.assert_allclose(
        table().to_xarray()[0].sel(compartment=["I", "R"]), [[1, 0]] * 2 + [[0.1, 0.2]] * 2, atol=1e-14
    )


def test_labels_stay_text_in_the_table_the_plot_and_the_terminal(mpsepi):
    Path("net.csv").write_text("from,to\n7,=1+1\n7,$\\bad{$\n7,-4\n7,\x1b[2J\n")
    status, out, _ = mpsepi(f"run {SIR}")
    assert status == 0 and "\x1b" not in out
    assert set(table().index.levels[1]) == {"7", "'=1+1", "$\\bad{$", "-4", "\x1b[2J"}


def test_a_missed_tolerance_still_writes_results_and_exits_with_3(mpsepi):
    status, out, err = mpsepi(f"run {SIR} --tol 1e-8 --max-bond 2")
    assert status == 3 and "NOT converged" in out and "Raise --max-bond or --tol" in err
    assert json.loads(files()["summary.json"])["converged"] is False


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (SIR.replace("0.8", "-1"), "tau is -1"),
        (SIR.replace("0.8", "fast"), "--tau"),
        (SIR.replace("--gamma 0.4", ""), "SIR needs --gamma"),
        (SIR + " --xi 1", "no rate xi"),
        (SIR + " --tua 1", "Did you mean --tau"),
        (SIR + " --until 3", "either --times"),
        (SIR + " --dt 0.1", "--max-bond"),
        (SIR + " --out net.csv", "cannot be written"),
        (SIR + " --weight hours", 'no column "hours"'),
        (SIR + " --chance I", "I=0.1"),
        (SIR + " --chance R=0.1 --chance R=0.2", "twice"),
        (SIR + " --rate compartments=1", "another name"),
        (SIR + " --start X=1", '"X" is not in the model'),
        (SIR.replace("SIR", "SIRR"), 'Did you mean "SIR"'),
        (SIR.replace("--infected 7", ""), "where the epidemic starts"),
        (SIR.replace("--infected 7", "--infected 8"), "Node 8 is not"),
        (SIR.replace("1,2.5", "1,-2"), "is -2"),
        (SIR.replace("1,2.5", "1,x"), '"x"'),
        (SIR.replace("net.csv", "nothing.csv"), "no such file"),
        ("", "NETWORK"),
    ],
)
def test_a_mistake_exits_with_2_and_writes_nothing(mpsepi, line, words):
    status, _, err = mpsepi(f"run {line}")
    assert status == 2 and words in err
    assert [path.name for path in Path().iterdir()] == ["net.csv"]


@pytest.mark.parametrize("failure", ["full disk", "interrupt", "last rename"])
def test_a_failed_write_leaves_the_earlier_results_whole(mpsepi, monkeypatch, failure):
    mpsepi(f"run {SIR}")
    Path("results/notes.txt").write_text("mine")
    before, replace = files(), Path.replace

    def fail(*_):
        raise KeyboardInterrupt if failure == "interrupt" else OSError(errno.ENOSPC, "No space left on device")

    if failure == "last rename":
        monkeypatch.setattr(
            Path, "replace", lambda self, to: fail() if self.name == "summary.json" else replace(self, to)
        )
    else:
        monkeypatch.setattr(run_command, "save_overview", fail)
    assert mpsepi(f"run {SIR.replace('0.8', '3')}")[0] == (130 if failure == "interrupt" else 2)
    assert files() == before


def test_check_says_what_it_read_how_wide_it_is_and_what_a_run_costs(mpsepi):
    status, out, _ = mpsepi("check net.csv")
    assert status == 0 and "4 nodes" in out and "crossed by 2 edges" in out and "add --model" in out
    status, out, _ = mpsepi(f"check {SIR}")
    assert status == 0 and all(re.search(rf"--method {name} .*second", out) for name in ("mps", "exact", "gillespie"))
    assert "--method tebd" in out and "Without --method, a run takes mps." in out
    assert not Path("results").exists()


def test_check_says_that_the_default_samples_a_wide_network(mpsepi, monkeypatch):
    monkeypatch.setattr("mpsepi.solvers.survey._TRIAL", 0.0)
    nx.write_edgelist(nx.gnm_random_graph(200, 2000, seed=0), "wide.csv", delimiter=",", data=False)
    status, out, _ = mpsepi("check wide.csv --model SIS --tau 1 --gamma 1 --infected 0 --times 3 --tol 0.05")
    assert status == 0 and "a run takes gillespie." in out and re.search(r"--method mps .* needs --time-limit", out)
    assert re.search(r"--method exact +cannot be used: 200 nodes", out)


def test_check_says_which_method_each_component_would_get(mpsepi):
    Path("pairs.csv").write_text("".join(f"{node},{node + 1}\n" for node in range(0, 600, 2)))
    status, out, _ = mpsepi("check pairs.csv --model SIR --tau 1 --gamma 1 --infected 0 --times 1 --tol 0.05")
    assert status == 0 and re.search(r"--method exact .*with 300 components", out)
    assert "a run takes each component alone, 300 by exact." in out


def test_help_needs_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mpsepi", "run", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "Example: mpsepi run" in done.stdout
    assert not re.search(r"\| +numpy$", done.stderr, re.MULTILINE)


def test_results_are_written_although_the_reader_of_the_output_has_left(mpsepi):
    command = [sys.executable, "-m", "mpsepi", "run", *SIR.split(), "--method", "exact"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0 and len(table()) == 24


@needs_shared
@pytest.mark.parametrize(
    ("options", "allowed"),
    [("--method gillespie --tol 5e-3 --seed 0", 5e-3), pytest.param("--tol 1e-3", 1e-3, marks=pytest.mark.slow)],
)
def test_the_village_agrees_with_its_reference_table(mpsepi, options, allowed):
    line = "--contacts aggregate --time-unit day --model SIS --tau 24 --gamma 0.2 --infected 70 --times 4,8,12"
    assert mpsepi(f"run {shlex.quote(str(VILLAGE))} {line} {options}")[0] == 0
    gaps = (table() - table(SHARED / "reference" / "village_sis.csv")).abs()
    print(f"off by {gaps.max():.1e}", json.loads(files()["summary.json"])["diagnostics"])
    assert gaps.count() == len(gaps) == 3 * 86 * 2 and gaps.max() <= allowed
