import io
import sys
import time
import types

import networkx as nx
import pytest

import mpsepi as me
from mpsepi import progress


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    for name, seconds in (("QUIET_SECONDS", 0), ("SECONDS_A_LOG_LINE", -1), ("_SECONDS_A_FRAME", 0.01)):
        monkeypatch.setattr(progress, name, seconds)


def work_until(seen, wanted=None):
    with progress.showing(wanted) as report:
        report(progress.Progress("bond <8>", 0.25, 300))
        for _ in range(6000):
            if "5 minutes remaining" in seen():
                return
            time.sleep(0.01)
    pytest.fail("No progress was shown.")


def test_a_log_gets_none_unless_it_is_asked_for(capsys, monkeypatch):
    me.evolve(me.SI(1), nx.path_graph(9), {"I": [0]}, 1)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    work_until(log.getvalue, True)
    assert log.getvalue().startswith("bond <8>: 25%, 5 minutes remaining in this attempt\n")


def test_a_terminal_gets_a_bar_unless_it_is_refused(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := type("Terminal", (io.StringIO,), {"isatty": lambda _: True})())
    monkeypatch.setenv("TERM", "xterm")
    me.evolve(me.SI(1), nx.path_graph(9), {"I": [0]}, 1, progress=False)
    assert not terminal.getvalue()
    work_until(terminal.getvalue)
    assert "bond <8>" in terminal.getvalue() and "\x1b[?25h" in terminal.getvalue()  # The cursor is back.


def test_a_notebook_gets_one_bar_which_goes_away(monkeypatch):
    frames = []
    handle = types.SimpleNamespace(update=lambda content, raw: frames.append(content))
    ipython = types.SimpleNamespace(
        get_ipython=lambda: types.SimpleNamespace(kernel=None),
        display=types.SimpleNamespace(display=lambda *_, **__: handle),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    work_until(lambda: str(frames))
    assert '<progress value="0.250"></progress> bond &lt;8&gt;' in frames[-2]["text/html"]
    assert frames[-1] == {"text/plain": ""}


@pytest.mark.parametrize("model", [me.SIS(1, 1), me.SIS(me.Schedule({0: 1, 1: 2}), 1)])
def test_the_exact_solver_reports_under_its_own_stage(model):
    stages = []
    me.infer(
        model,
        nx.path_graph(5),
        {"I": [0]},
        [(2, 1, "I")],
        method="exact",
        progress=lambda now: stages.append(now.stage),
    )
    assert stages[-1] == "exact solution"
