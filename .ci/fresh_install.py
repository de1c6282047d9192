"""Install mpsepi into a new environment as a user would, and run the main job there, away from the source tree.

    python3 .ci/fresh_install.py oldest   # the oldest Python allowed, and each dependency exactly at its lower bound
    python3 .ci/fresh_install.py newest   # the newest Python that the dependencies have wheels for, and their newest

Python comes from the path, from pyenv or, if there is micromamba, from conda-forge. Everything but the installers'
caches lies in a temporary folder, so the two can run at once.
"""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
OLDEST_MINOR = int(PROJECT["requires-python"].removeprefix(">=3."))
TEST_TOOLS = ("hypothesis", "pytest", "xlwt")
TESTS = (
    "tests/test_install.py",
    "tests/test_progress.py::test_a_terminal_gets_a_bar_unless_it_is_refused",
    "tests/io/results/test_saved.py::test_format_1_opens_whole",
    "tests/runs/test_checkpoint.py::test_a_checkpoint_of_format_1_opens",
    "tests/sweeps/test_store.py::test_a_store_of_format_1_is_still_read",
)
CONDA_FORGE = ("--yes", "--quiet", "--override-channels", "--channel", "conda-forge")


def run(*command: str | Path) -> str:
    """What the command prints. Its complaints go to the terminal."""
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def name_of(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower()


def lowest_pins() -> str:
    """Every requirement, of every extra, at its lower bound. The resolver cannot lift an exact pin: it has to fail."""
    pins = []
    for requirement in [*PROJECT["dependencies"], *(each for extra in EXTRAS.values() for each in extra)]:
        if name_of(requirement) != PROJECT["name"]:
            versions, semicolon, marker = requirement.partition(";")
            if ">=" not in versions:
                sys.exit(f'pyproject.toml: "{requirement}" has no lower bound. Give it one with >=.')
            pins.append(versions.replace(">=", "==") + semicolon + marker)
    return "\n".join(pins)


def local_pythons() -> dict[int, Path]:
    """By minor version. Each is asked, because a shim of pyenv is on the path whether or not it works."""
    places = [path for folder in os.get_exec_path() for path in Path(folder).glob("python3.*")]
    places = [Path(sys.executable), *(path for path in places if re.fullmatch(r"python3\.\d+", path.name))]
    if shutil.which("pyenv"):
        places += Path(run("pyenv", "root").strip()).glob("versions/3.*/bin/python")
    found: dict[int, Path] = {}
    for path in filter(shutil.which, places):
        question = "import sys; print(sys.version_info.minor, sys.executable)"
        if answer := subprocess.run([path, "-c", question], capture_output=True, text=True).stdout:
            minor, executable = answer.strip().split(" ", 1)
            found.setdefault(int(minor), Path(executable))
    return {minor: path for minor, path in found.items() if minor >= OLDEST_MINOR}


def newest_on_conda_forge() -> int:
    plan = json.loads(run("micromamba", "create", *CONDA_FORGE, "--dry-run", "--json", "--prefix", "./plan", "python"))
    return next(int(each["version"].split(".")[1]) for each in plan["actions"]["LINK"] if each["name"] == "python")


def has_wheels(uv: Path, minor: int) -> bool:
    wanted = [
        str(ROOT / "pyproject.toml"),
        "--extra",
        "dask",
        "--python-version",
        f"3.{minor}",
        "--only-binary",
        ":all:",
    ]
    done = subprocess.run([uv, "pip", "compile", "--quiet", *wanted], capture_output=True, text=True)
    if done.returncode and "No solution found" not in done.stderr:
        sys.exit(done.stderr)
    if done.returncode:
        print(f"Passing over Python 3.{minor}. {' '.join(done.stderr.partition('hint:')[0].split())}")
    return not done.returncode


def choose_python(uv: Path, oldest: bool) -> Path:
    local = local_pythons()
    minors = set(local)
    if shutil.which("micromamba"):
        minors |= {OLDEST_MINOR} if oldest else set(range(OLDEST_MINOR, newest_on_conda_forge() + 1))
    else:
        print("There is no micromamba, so the choice is among Python", ", ".join(f"3.{n}" for n in sorted(minors)))
    minor = min(minors) if oldest else next((n for n in sorted(minors, reverse=True) if has_wheels(uv, n)), None)
    if minor is None:
        sys.exit("The dependencies cannot be installed on any of these Pythons.")
    if minor in local:
        return local[minor]
    run("micromamba", "create", *CONDA_FORGE, "--prefix", "./python", f"python=3.{minor}")
    return Path("python/bin/python").absolute()


def install(oldest: bool) -> Path:
    """Into the current folder. The result is the new environment's Python."""
    venv.create("installer", with_pip=True, symlinks=True)
    run("installer/bin/python", "-m", "pip", "install", "--quiet", "uv")
    uv, python = Path("installer/bin/uv").absolute(), Path("env/bin/python").absolute()
    base = choose_python(uv, oldest)
    print(f"Using {run(base, '--version').strip()}, at {base}")
    run(uv, "venv", "--quiet", "--python", base, "env")
    options: list[str | Path] = ["--quiet", "--python", python]
    if oldest:
        Path("pins.txt").write_text(lowest_pins())
        run(uv, "pip", "compile", *options, "pins.txt")  # Also for the extras that are not installed here.
        options += ["--constraint", "pins.txt"]
    tools = [each for each in EXTRAS["test"] if name_of(each) in TEST_TOOLS]
    run(uv, "build", "--quiet", "--wheel", "--python", python, "--out-dir", "dist", ROOT)
    (wheel,) = Path("dist").glob("*.whl")
    run(uv, "pip", "install", *options, "--only-binary", ":all:", f"{wheel}[dask]", *tools)
    direct = set(map(name_of, [*PROJECT["dependencies"], *EXTRAS["dask"]]))
    installed = run(uv, "pip", "freeze", "--quiet", "--python", python).splitlines()
    print("With", ", ".join(each for each in installed if name_of(each) in direct))
    return python


def main() -> int:
    if sys.argv[1:] not in (["oldest"], ["newest"]):
        sys.exit(__doc__)
    for name in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "NUMBA_CACHE_DIR", "PYTEST_ADDOPTS"):
        os.environ.pop(name, None)
    os.environ["UV_PYTHON_DOWNLOADS"] = "never"
    with tempfile.TemporaryDirectory(prefix=f"fresh-install-{sys.argv[1]}-") as folder, contextlib.chdir(folder):
        try:
            python = install(sys.argv[1] == "oldest")
        except subprocess.CalledProcessError as failure:
            sys.exit(f"Installing failed, at: {' '.join(map(str, failure.cmd))}")
        shutil.copytree(ROOT / "tests", "tests", ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", ".")  # For pytest's settings.
        options = "--quiet", "--disable-warnings", "-m", "", "--basetemp", "scratch"
        return subprocess.run([python, "-m", "pytest", *options, *TESTS]).returncode


if __name__ == "__main__":
    sys.exit(main())
