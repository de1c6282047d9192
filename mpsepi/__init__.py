"""Stochastic epidemics on networks by matrix product states, with a controlled error.

import networkx as nx
import mpsepi as me

run = me.evolve(me.SIS(tau=0.4, gamma=1), nx.path_graph(100), {"I": [50]}, times=[1, 2, 4], tol=1e-4)
run.marginals.sel(time=4, compartment="I"), run.error
"""

import importlib
from typing import TYPE_CHECKING, Any

from mpsepi.errors import AccuracyWarning, DivergenceError, InputError, InputWarning
from mpsepi.system.resources import explaining_memory, require_room_to_load
from mpsepi.version import __version__ as __version__

if TYPE_CHECKING:
    from mpsepi import theory as theory
    from mpsepi.generator.compiled import compile as compile
    from mpsepi.inference.fit import Outbreak as Outbreak
    from mpsepi.inference.fit import fit as fit
    from mpsepi.inference.infer import infer as infer
    from mpsepi.inference.likelihood import log_likelihood as log_likelihood
    from mpsepi.io.networks.edges import read_network as read_network
    from mpsepi.io.networks.nodes import read_nodes as read_nodes
    from mpsepi.io.results.loaded import load as load
    from mpsepi.io.scenario.read import read_scenario as read_scenario
    from mpsepi.io.timed.contacts import read_contacts as read_contacts
    from mpsepi.io.timed.observations import read_observations as read_observations
    from mpsepi.longrun.deviations import large_deviations as large_deviations
    from mpsepi.longrun.extinction import extinction_time as extinction_time
    from mpsepi.longrun.final_size import final_size as final_size
    from mpsepi.longrun.steady import quasi_stationary as quasi_stationary
    from mpsepi.longrun.steady import stationary as stationary
    from mpsepi.model import presets as presets
    from mpsepi.model.contacts import Contacts as Contacts
    from mpsepi.model.diagram import Model as Model
    from mpsepi.model.eon import from_eon as from_eon
    from mpsepi.model.evidence import Count as Count
    from mpsepi.model.evidence import PooledTest as PooledTest
    from mpsepi.model.evidence import Test as Test
    from mpsepi.model.presets import SEIR as SEIR
    from mpsepi.model.presets import SI as SI
    from mpsepi.model.presets import SIR as SIR
    from mpsepi.model.presets import SIRS as SIRS
    from mpsepi.model.presets import SIS as SIS
    from mpsepi.model.pulses import Pulse as Pulse
    from mpsepi.model.rates import by_attribute as by_attribute
    from mpsepi.model.schedule import Layers as Layers
    from mpsepi.model.schedule import Schedule as Schedule
    from mpsepi.model.start import one_of as one_of
    from mpsepi.report import plots as plots
    from mpsepi.runs.run import Run as Run
    from mpsepi.solvers.closures.threshold import mean_field_threshold as mean_field_threshold
    from mpsepi.solvers.evolve import evolve as evolve
    from mpsepi.solvers.tebd.line import evolve_line as evolve_line
    from mpsepi.state.base import State as State
    from mpsepi.studies.compare import compare as compare
    from mpsepi.studies.scan import bond_needed as bond_needed
    from mpsepi.studies.scan import study as study
    from mpsepi.studies.two_times import two_time_covariance as two_time_covariance
    from mpsepi.sweeps.sweep import sweep as sweep

# Imported on first use, so that `mpsepi --help` does not wait for the numerical libraries.
_MODULES = {
    "Model": "model.diagram",
    **dict.fromkeys(("SI", "SIS", "SIR", "SIRS", "SEIR"), "model.presets"),
    **dict.fromkeys(("Schedule", "Layers"), "model.schedule"),
    "Pulse": "model.pulses",
    "Contacts": "model.contacts",
    "by_attribute": "model.rates",
    "from_eon": "model.eon",
    "read_nodes": "io.networks.nodes",
    "one_of": "model.start",
    "compile": "generator.compiled",
    "State": "state.base",
    "evolve": "solvers.evolve",
    "evolve_line": "solvers.tebd.line",
    "Run": "runs.run",
    **dict.fromkeys(("Test", "PooledTest", "Count"), "model.evidence"),
    "infer": "inference.infer",
    "log_likelihood": "inference.likelihood",
    **dict.fromkeys(("fit", "Outbreak"), "inference.fit"),
    **dict.fromkeys(("stationary", "quasi_stationary"), "longrun.steady"),
    "large_deviations": "longrun.deviations",
    "final_size": "longrun.final_size",
    "extinction_time": "longrun.extinction",
    **dict.fromkeys(("study", "bond_needed"), "studies.scan"),
    "two_time_covariance": "studies.two_times",
    "compare": "studies.compare",
    "mean_field_threshold": "solvers.closures.threshold",
    "sweep": "sweeps.sweep",
    "read_observations": "io.timed.observations",
    "read_network": "io.networks.edges",
    "read_contacts": "io.timed.contacts",
    "read_scenario": "io.scenario.read",
    "load": "io.results.loaded",
}
_NAMESPACES = {"presets": "model.presets", "theory": "theory", "plots": "report.plots"}

__all__ = ["AccuracyWarning", "DivergenceError", "InputError", "InputWarning"]
__all__ += [*_MODULES, *_NAMESPACES]


def __getattr__(name: str) -> Any:
    if (place := _NAMESPACES.get(name) or _MODULES.get(name)) is None:
        raise AttributeError(f"module 'mpsepi' has no attribute {name!r}")
    require_room_to_load()
    with explaining_memory():
        module = importlib.import_module(f"mpsepi.{place}")
    return module if name in _NAMESPACES else getattr(module, name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
