import subprocess
import sys

import pytest

from mpsepi.cli import startup

RUN = "run net.csv --model SIR --tau 0.8 --gamma 0.4 --infected 7 --times 1"
LISTING = "import sys; from mpsepi.cli.app import main; status = main(); print(status, *sys.modules)"
HEAVY = (
    *("dask", "distributed", "jax", "quimb", "rich", "numpy.f2py", "numpy.testing"),
    *("scipy.integrate", "scipy.ndimage", "scipy.optimize", "scipy.spatial", "scipy.special", "scipy.stats"),
    *("mpsepi.inference", "mpsepi.longrun", "mpsepi.studies", "mpsepi.sweeps"),
)


def heavy_imports(line):
    """A package counts once a part of it has loaded: until then its name may be a placeholder."""
    done = subprocess.run([sys.executable, "-c", LISTING, *line.split()], capture_output=True, text=True, timeout=600)
    status, *modules = done.stdout.splitlines()[-1].split()
    assert status == "0" and "Warning" not in done.stderr and "matplotlib.pyplot" not in modules, done.stderr
    return {name for name in HEAVY if any(module.startswith(f"{name}.") for module in modules)}


def test_a_tiny_run_imports_nothing_heavy_that_it_does_not_use(mpsepi):
    assert mpsepi(RUN)[0] == 0  # Compiles, if no other test has.
    assert heavy_imports(RUN) == set()


def test_what_was_put_off_loads_when_it_is_needed(mpsepi):
    assert "scipy.optimize" in heavy_imports(f"{RUN} --method gillespie --tol 0.05")


@pytest.mark.parametrize(("version", "hidden"), [("2024.7.0", True), ("2026.9.0", True), ("2026.12.0", False)])
def test_dask_is_hidden_only_from_an_xarray_that_accepts_it(monkeypatch, version, hidden):
    monkeypatch.setattr("importlib.metadata.version", lambda _: version)
    assert startup._xarray_seeks_dask() == hidden
