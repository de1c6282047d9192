import errno
import io
import os
import subprocess
import sys
import types
from pathlib import Path

import pytest

from mpsepi import progress
from mpsepi.cli import terminal
from mpsepi.system import streams

RUN = "run net.csv --model SI --tau 1 --infected 7 --times 1 --method exact --no-report"


class ClosedOnWindows(io.StringIO):
    def write(self, _):
        raise OSError(errno.EINVAL, "Invalid argument")


@pytest.fixture
def on_windows(monkeypatch):
    """A mock: both streams fail as Windows's closed pipes do."""

    def close_both():
        monkeypatch.setattr(streams, "sys", types.SimpleNamespace(platform="win32"))
        for name in ("stdout", "stderr"):
            monkeypatch.setattr(sys, name, ClosedOnWindows())

    return close_both


@pytest.mark.parametrize(("line", "status"), [(RUN, 0), ("--help", 0), ("--version", 0), ("run absent.csv", 2)])
def test_closed_pipes_on_windows_do_not_change_the_outcome(mpsepi, on_windows, line, status):
    on_windows()
    assert mpsepi(line)[0] == status and Path("results/summary.json").exists() == (line == RUN)


def test_progress_goes_on_after_its_pipe_has_closed_on_windows(on_windows, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_A_LOG_LINE", -1)
    on_windows()
    with progress._log() as draw:
        assert draw(progress.Progress("bond 8", 0.5, 1), "1 second remaining") is None


def test_elsewhere_an_invalid_argument_is_an_error(monkeypatch):
    monkeypatch.setattr(streams, "sys", types.SimpleNamespace(platform="linux"))
    with pytest.raises(OSError, match="Invalid argument"):
        streams.write_line("text", ClosedOnWindows())


def test_a_process_without_streams_says_nothing(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", None)
    terminal.complain("Error", "text")
    assert capsys.readouterr().out == ""


def test_a_closed_standard_error_keeps_the_exit_status():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        assert subprocess.run([sys.executable, "-m", "mpsepi", "rnu"], stderr=pipe, timeout=60).returncode == 2
