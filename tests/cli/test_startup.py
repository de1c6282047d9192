import subprocess
import sys

RUN = "run net.csv --model SIR --tau 0.8 --gamma 0.4 --infected 7 --times 1"
LISTING = "import sys; from mpsepi.cli.app import main; status = main(); print(status, *sys.modules)"
HEAVY = (
    *("dask", "distributed", "jax", "quimb", "rich", "numpy.f2py", "numpy.testing"),
    *("scipy.integrate", "scipy.ndimage", "scipy.optimize", "scipy.spatial", "scipy.special", "scipy.stats"),
    *("mpsepi.inference", "mpsepi.longrun", "mpsepi.studies", "mpsepi.sweeps"),
)


# These two load some of the above whatever we do: SciPy all of NumPy, and xarray an installed Dask.
UNAVOIDABLE = "import sys, scipy.linalg, xarray; xarray.DataArray([0.0]); print(0, *sys.modules)"


def heavy_imports(line="", program=LISTING):
    done = subprocess.run([sys.executable, "-c", program, *line.split()], capture_output=True, text=True, timeout=600)
    status, *modules = done.stdout.splitlines()[-1].split()
    assert status == "0" and "Warning" not in done.stderr and "matplotlib.pyplot" not in modules, done.stderr
    return set(HEAVY) & set(modules)


def test_a_tiny_run_imports_nothing_heavy_that_it_does_not_use(mpsepi):
    assert mpsepi(RUN)[0] == 0  # Compiles, if no other test has.
    assert heavy_imports(RUN) - heavy_imports(program=UNAVOIDABLE) == set()


def test_what_was_put_off_loads_when_it_is_needed(mpsepi):
    assert "scipy.optimize" in heavy_imports(f"{RUN} --method gillespie --tol 0.05")


def test_the_command_leaves_imports_and_garbage_collection_working(mpsepi):
    program = f"{LISTING}; import gc, dask.array; assert gc.isenabled()"
    subprocess.run([sys.executable, "-c", program, *RUN.split()], check=True, capture_output=True, timeout=600)
