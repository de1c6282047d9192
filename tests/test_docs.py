"""The manual is followed as a reader would: its files are saved, and its commands and code are run in order."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import networkx as nx
import pandas as pd
import pytest

import mpsepi as me
from mpsepi.cli.app import app, main
from mpsepi.io.scenario import schema
from tests.shared import ROOT, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = {page.name: page.read_text("utf-8") for page in PAGES}
BLOCK = re.compile(r"(.*?)```(\w+)\n(.*?)```", re.DOTALL)
DECIMAL = r"\d+\.\d+"
LONG = ("mpsepi study",)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With the files that the pages take the reader to have."""
    monkeypatch.chdir(tmp_path)
    for name in ("network", "ward", "school"):
        nx.write_edgelist(nx.path_graph([3, 7, 9, 12]), f"{name}.csv", delimiter=",", data=False)
    pd.DataFrame({"time": range(0, 200_000, 20_000), "i": 70, "j": [1, 2] * 5}).to_csv("contacts.csv.gz", index=False)
    (tmp_path / "tests.csv").write_text("time,node,result\n2,9,I\n2,3,S\n4,7,R\n6,9,I\n6,12,S\n")
    yield tmp_path
    plt.close("all")


def commands(text):
    return re.findall(rf"^mpsepi (?:{'|'.join(filter(str.isalpha, app))}) .*", text, re.MULTILINE)


FOLLOWED = [name for name, text in TEXT.items() if "```python" in text or commands(text)]


def check_printed(expected, printed):
    """An ellipsis stands for anything, and a decimal may differ in its last digit."""
    for line in expected.splitlines():
        pattern = f"({DECIMAL})".join(re.escape(part).replace("…", ".*") for part in re.split(DECIMAL, line))
        numbers = pytest.approx(list(map(float, re.findall(DECIMAL, line))), abs=1.5e-3)
        assert any(list(map(float, found.groups())) == numbers for found in re.finditer(pattern, printed)), line


@pytest.mark.parametrize("page", [name if name in ("README.md", "tutorial.md") else slow(name) for name in FOLLOWED])
def test_a_page_can_be_followed(page, folder, capsys, request):
    names = {}
    for prose, language, block in BLOCK.findall(TEXT[page]):
        if language in ("csv", "toml"):
            (folder / re.findall(rf"`(\w+\.{language})`", prose)[-1]).write_text(block, "utf-8")
        elif language == "python":
            exec(block, names)
        elif language == "text":
            check_printed(block, capsys.readouterr().out)
        for line in commands(block):
            cluster = ["--scheduler", request.getfixturevalue("scheduler")] if line.startswith("mpsepi sweep") else []
            assert line.startswith(LONG) or main([*shlex.split(line, comments=True)[1:], *cluster]) == 0, line
    assert "```python" not in TEXT[page] or names["run"].converged


@pytest.mark.slow
@pytest.mark.parametrize("line", [line for line in commands("\n".join(TEXT.values())) if line.startswith(LONG)])
def test_a_long_command_runs(line, folder):
    nx.write_edgelist(nx.path_graph(40), "network.csv", delimiter=",", data=False)
    assert main(shlex.split(line)[1:]) == 0


def test_output_that_has_changed_is_noticed():
    check_printed("I 0.535 in …", "I 0.534 in 2 s")
    with pytest.raises(AssertionError):
        check_printed("I 0.535 in …", "I 0.545 in 2 s")


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", TEXT[page.name]):
            text = (page.parent / target).read_text("utf-8", errors="replace")
            headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings], (page, target)


def test_the_readme_repeats_only_figures_that_the_manual_has():
    speed = TEXT["README.md"].partition("## Speed")[2].partition("## Limits")[0]
    figures = re.findall(r"[\d.,e]+(?:×(?!\d)| s\b| GiB)", speed)
    assert len(figures) > 10
    assert [each for each in figures if not re.search(rf"(?<![\d.,]){re.escape(each)}", TEXT["performance.md"])] == []


def test_every_public_name_and_every_key_of_a_scenario_is_in_the_manual():
    assert set(me.__all__) <= set(re.findall(r"^::: mpsepi\.(\w+)$", TEXT["api.md"], re.MULTILINE))
    tables = [each for each in vars(schema).values() if isinstance(each, type) and issubclass(each, schema.Keys)]
    keys = {key for table in tables for key in table.model_fields} - {"detects"}  # A column of the file.
    assert keys <= set(re.findall(r"\w+", TEXT["scenarios.md"]))


def test_the_navigation_has_every_page():
    listed = re.findall(r"\w+\.md", (ROOT / "mkdocs.yml").read_text("utf-8").partition("\nnav:")[2])
    assert sorted(listed) == sorted(page.name for page in PAGES[1:])


def build(folder, api=TEXT["api.md"]):
    """A copy of the manual, perhaps with other text for its slowest page."""
    shutil.copy(ROOT / "mkdocs.yml", folder)
    (shutil.copytree(ROOT / "docs", folder / "docs") / "api.md").write_text(api, "utf-8")
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    return subprocess.run(
        command, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True
    )


@pytest.mark.slow
def test_the_manual_builds_with_its_equations_its_api_and_its_search(tmp_path):
    done = build(tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    method = (tmp_path / "site" / "method.html").read_text("utf-8")
    assert method.count('display="block"') == TEXT["method.md"].count("$$") // 2 > 0
    assert not re.search(r'<(script|link)[^>]*"(https?:)?//', method)
    for name in ("api.html", "search.json"):
        assert "count_distribution" in (tmp_path / "site" / name).read_text("utf-8")


@pytest.mark.slow
def test_a_broken_link_or_anchor_stops_the_build(tmp_path):
    done = build(tmp_path, "# API\n\n[One](absent.md) and [two](models.md#absent).\n")
    said = done.stdout + done.stderr
    assert done.returncode and "page does not exist" in said and "anchor does not exist" in said
