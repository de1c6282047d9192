"""What a killed process leaves, and what the next one does with it."""

import errno
import multiprocessing
import os
import signal
import time
from pathlib import Path

import pytest

from mpsepi.atomic import atomic_write
from mpsepi.errors import InputError
from mpsepi.io.results.folder import check_writable, replacing
from mpsepi.system import scratch

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs signals"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning", "ignore:.*fork:RuntimeWarning"),
]
EARLIER = {"a.csv": "old a", "c.csv": "old c", "summary.json": "old summary", "notes.txt": "mine"}
LATER = {"a.csv": "new a", "b.csv": "new b", "c.csv": "new c", "summary.json": "new summary"}


def status_of(work):
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    process.join(60)
    return process.exitcode


def content(folder):
    return {path.name: path.read_text() if path.is_file() else None for path in folder.iterdir()}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)


def write_results(folder):
    with replacing(folder) as new:
        fill(new, LATER)


def stopped_at_rename(count, work, number=signal.SIGKILL):
    def stopping():
        replace, calls = Path.replace, iter(range(1, 100))

        def replace_and_stop(source, target):
            replace(source, target)
            if next(calls) == count:
                signal.raise_signal(number)

        Path.replace = replace_and_stop
        work()

    return status_of(stopping)


def stopped_in_a_write(path, number=signal.SIGKILL):
    def write():
        with atomic_write(path):
            signal.raise_signal(number)

    return status_of(write)


def write(path):
    with atomic_write(path) as file:
        file.write(b"whole")


def test_the_next_writer_removes_a_killed_ones_part(tmp_path):
    assert stopped_in_a_write(tmp_path / "first") == -signal.SIGKILL and len(content(tmp_path)) == 1
    write(tmp_path / "second")
    assert content(tmp_path) == {"second": "whole"}


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_polite_kill_leaves_nothing_and_still_ends_the_process(tmp_path, name):
    number = getattr(signal, name)

    def work():
        signal.signal(number, signal.SIG_DFL)
        with replacing(tmp_path) as new, atomic_write(new / "a.csv"):
            signal.raise_signal(number)

    assert status_of(work) == -number and content(tmp_path) == {}


def test_a_programs_own_handler_is_kept(tmp_path):
    heard = []
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
    try:
        with atomic_write(tmp_path / "result"):
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard and content(tmp_path) == {"result": ""}


def test_what_a_live_run_uses_stays(tmp_path):
    with replacing(tmp_path) as new, atomic_write(tmp_path / "slow") as file:
        for path in tmp_path.iterdir():
            os.utime(path, (0, 0))
        assert status_of(lambda: (write_results(tmp_path), write(tmp_path / "quick"))) == 0
        write_results(tmp_path)
        write(tmp_path / "quick")
        fill(new, {"a.csv": "last"})
        file.write(b"slow")
    assert content(tmp_path) == LATER | {"a.csv": "last", "slow": "slow", "quick": "whole"}


def test_what_another_host_made_stays_until_nothing_in_it_has_changed_for_a_week(tmp_path, monkeypatch):
    stopped_at_rename(1, lambda: write_results(tmp_path))
    (theirs,), long_ago = tmp_path.iterdir(), time.time() - scratch.SECONDS_UNTIL_ABANDONED - 60
    monkeypatch.setattr(scratch, "_host", lambda: "0" * 12)
    for path in (theirs, *theirs.rglob("*")):
        check_writable(tmp_path, (), ())
        assert theirs.exists()
        os.utime(path, (long_ago, long_ago))
    check_writable(tmp_path, (), ())
    assert content(tmp_path) == {}


def test_a_link_or_a_file_with_a_similar_name_stays(tmp_path):
    stopped_in_a_write(tmp_path / "first")
    (part,) = tmp_path.iterdir()
    fill(tmp_path, {".mpsepi-notes.part": "mine"})
    part.unlink()
    part.symlink_to(tmp_path / ".mpsepi-notes.part")
    write(tmp_path / "second")
    assert content(tmp_path) == {".mpsepi-notes.part": "mine", part.name: "mine", "second": "whole"}


@pytest.mark.parametrize("renames", [1, 2, 3, 4, 5])  # The first is the journal's.
def test_after_a_kill_amid_the_renames_the_next_run_finds_one_whole_set(tmp_path, renames):
    fill(tmp_path, EARLIER)
    assert stopped_at_rename(renames, lambda: write_results(tmp_path)) == -signal.SIGKILL
    check_writable(tmp_path, (), ())
    assert content(tmp_path) == (EARLIER | LATER if renames == 5 else EARLIER)


def test_putting_back_may_itself_be_killed(tmp_path):
    fill(tmp_path, EARLIER)
    stopped_at_rename(4, lambda: write_results(tmp_path))
    assert stopped_at_rename(1, lambda: check_writable(tmp_path, (), ())) == -signal.SIGKILL
    check_writable(tmp_path, (), ())
    assert content(tmp_path) == EARLIER


def test_a_file_changed_since_the_kill_is_not_put_back(tmp_path):
    fill(tmp_path, EARLIER)
    stopped_at_rename(4, lambda: write_results(tmp_path))
    fill(tmp_path, edits := {"a.csv": "edited a", "b.csv": "edited b"})
    check_writable(tmp_path, (), ())
    assert content(tmp_path) == EARLIER | edits


def test_a_polite_kill_lets_the_renames_finish(tmp_path):
    fill(tmp_path, EARLIER)
    assert stopped_at_rename(2, lambda: write_results(tmp_path), signal.SIGTERM) == -signal.SIGTERM
    assert content(tmp_path) == EARLIER | LATER


def test_earlier_results_outlast_a_disk_that_fails_amid_the_renames(tmp_path, monkeypatch):
    replace, calls = Path.replace, iter(range(100))

    def failing(source, target):
        if next(calls) >= 2:
            raise OSError(errno.EIO, "Input/output error")
        replace(source, target)

    fill(tmp_path, EARLIER)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="puts them back"):
        patch.setattr(Path, "replace", failing)
        write_results(tmp_path)
    check_writable(tmp_path, (), ())
    assert content(tmp_path) == EARLIER
