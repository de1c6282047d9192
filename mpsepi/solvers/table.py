"""The tables of methods, and the check of a call's options against one.

A method that is an engine serves every task that the driver runs, so it has one row in `ENGINES`, which the tables of
those tasks share. Another package adds one with `register`, or by an entry point in the group "mpsepi.methods".
"""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any

from mpsepi.errors import InputError, as_choice, named, setting, show, warn
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context, Feature, Job, Method
from mpsepi.runs.options import Options
from mpsepi.solvers.control.job import ControlledJob
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.solvers.exact.job import ExactJob, OneNodeJob
from mpsepi.solvers.fastest import fastest
from mpsepi.solvers.question import Question
from mpsepi.solvers.sampling.gillespie import SamplingJob
from mpsepi.solvers.tdvp.discretisation import TDVP
from mpsepi.solvers.tebd.discretisation import TEBD
from mpsepi.solvers.tebd.line import InfiniteTEBD
from mpsepi.solvers.tree.discretisation import TreeTEBD
from mpsepi.state.mps.backends import check_backend

_OF_ALL = ("method", "tol", "time_limit")
_LACKING = {
    Feature.STATES: "watch needs a State, which {} does not give",
    Feature.TIME_VARYING: "{} needs rates and a network that stay the same, and no pulses",
    Feature.CHECKPOINT: "{} keeps no checkpoint",
    Feature.MOVES: "{} sees only compartments. Those do not settle an event with an exact time or an infector, or one "
    "whose move the node can repeat, go around or start after",
}


class Table(Mapping[str, Method]):
    """The methods of one task, by name. The first is the default."""

    def __init__(self, *own: Method, engines: bool = True) -> None:
        self._own, self._engines = {method.name: method for method in own}, engines

    @property
    def _rows(self) -> dict[str, Method]:
        return (ENGINES if self._engines else {}) | self._own

    def __getitem__(self, name: str) -> Method:
        if name not in self._rows:
            _load_plugins()
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def having(self, features: Feature) -> list[Method]:
        return [method for method in self.values() if method.has(features)]

    def require(self, name: str, features: Feature) -> None:
        """Refuse a method that lacks one of these, and name those that have them all."""
        if name == "auto" and not self.having(features | Feature.AUTOMATIC):
            name = next(iter(self))
        if name != "auto" and (lacking := features & ~self[name].features):
            method = setting("method", name) + ", a closure," * (name in _CLOSURES)
            able = (other for other in self.having(features) if not other.has(Feature.MPS_ENGINE))
            others = " or ".join(setting("method", other.name) for other in able)
            others = others or "infer, whose result has a log-likelihood"
            raise InputError(f"{_LACKING[next(iter(lacking))].format(method)}. Use {others}.")

    def candidates(self, options: Options, order: Any = None) -> list[Method]:
        """Those that `options.method` may mean. An argument that only some take narrows "auto" to those."""
        if options.method != "auto":
            return [self[options.method]]
        _load_plugins()
        methods = self.having(Feature.AUTOMATIC)
        for name in [*reversed(options.changed), *["order"] * (order is not None)]:
            if name != "seed":  # It is kept in case.
                methods = [method for method in methods if name in method.options] or methods
        return methods

    def checked(self, options: Options, order: Any = None, *, auto: bool = True, argument: str = "method") -> Options:
        """With "auto" resolved if only one method is left. It warns of each argument that will have no effect."""
        if isinstance(name := options.method, str) and name != "auto" and name not in self and name in _CLOSURES:
            raise InputError(
                f"{named(argument)} is {show(name)}, a closure. It gives only the marginals of a forward run or a "
                f"sweep, with no joint distribution and no error estimate. Here, choose one "
                f"of {', '.join(map(show, self))}."
            )
        as_choice(name, named(argument), [*["auto"] * auto, *self])
        methods = self.candidates(options, order)
        options = replace(options, method=methods[0].name) if name == "auto" and len(methods) == 1 else options
        taken = {*_OF_ALL, *(each for method in methods for each in method.options)}
        is_open = name == "auto" or not options.is_named
        samplers = self.having(Feature.AUTOMATIC | Feature.SAMPLED) if is_open else ()
        taken |= {each for method in samplers for each in method.options} - {"runs"}
        for unused in (each for each in options.changed if each not in taken):
            owners = [f": it belongs to {setting('method', m.name)}" for m in self.values() if unused in m.options]
            warn(f"{named(unused)} has no effect on {setting('method', options.method)}{''.join(owners[:1])}.")
        if options.dt is not None and options.max_bond is None and taken >= {"dt", "max_bond"}:
            raise InputError(
                f"{named('dt')} is {options.dt:g} with no {named('max_bond')}. Give both for one plain run, "
                f"or only {named('tol')}."
            )
        if options.backend is not None and "backend" in taken:
            check_backend(options.backend)
        return options

    def claims_error(self, options: Options) -> bool:
        """A closure does not, and neither does a plain trial."""
        method = self.candidates(options)[0]
        return method.has(Feature.ERROR) and (options.dt is None or "dt" not in method.options)


def engine_method(
    name: str, title: str, kind: type[Discretisation], features: Feature = Feature.NONE, options: tuple[str, ...] = ()
) -> Method:
    """The row of an engine under error control. It takes `dt`, `max_bond` if it truncates, and any other `options`."""
    own = ("dt", "max_bond") if kind.truncates else ("dt",)
    prepare = functools.partial(_prepare_engine, kind)
    return Method(name, title, prepare, features | Feature.STATES | Feature.ERROR, own + options)


def _prepare_engine(kind: type[Discretisation], question: Question, options: Options, context: Context) -> Job:
    if question.problem.space.n > 1:
        return ControlledJob(kind, question, options, context)
    if question.has_evidence:
        return ExactJob(question, replace(options, method=EXACT.name), context)
    return OneNodeJob(question, options, Context(Clock(math.inf, None)))


def _prepare_mps(question: Question, options: Options, context: Context) -> Job:
    return fastest([each for each in ENGINES.values() if each.has(Feature.MPS_ENGINE)], question, options, context)


def register(method: Method) -> None:
    """Add a row from `engine_method`."""
    if method.name == "auto" or EVOLVE._rows.get(method.name, method) is not method:
        raise InputError(f"There is a method {show(method.name)} already. Give the new one another name.")
    ENGINES[method.name] = method


@functools.cache
def _load_plugins() -> None:
    """Only for "auto" or an unknown name, so that other runs do not wait."""
    for point in metadata.entry_points(group="mpsepi.methods"):
        try:
            register(point.load())
        except Exception as cause:
            warn(f"The method {point.name} of another package is left out: {cause}")


def _prepare_closure(question: Question, options: Options, context: Context) -> Job:
    from mpsepi.solvers.closures.solve import ClosureJob  # It loads scipy.integrate, which is slow to import.

    return ClosureJob(question, options, context)


_GENERAL = Feature.ERROR | Feature.TIME_VARYING | Feature.CHECKPOINT | Feature.AUTOMATIC
_OF_MPS = _GENERAL & ~Feature.AUTOMATIC | Feature.MPS_ENGINE | Feature.THREADED
# "mps" stands for these rows. The first takes every argument, and the others are weighed where it is slow.
_MPS_ENGINES = (
    engine_method("tebd", "Matrix product state, by TEBD", TEBD, _OF_MPS, ("truncation", "backend", "order")),
    engine_method("tdvp", "Matrix product state, by TDVP", TDVP, _OF_MPS, ("order",)),
)
MPS = Method(
    "mps", "Matrix product state", _prepare_mps, _GENERAL | Feature.STATES | Feature.THREADED, _MPS_ENGINES[0].options
)
TREE = engine_method("tree", "Tree of tensors", TreeTEBD, _GENERAL | Feature.THREADED)
EXACT = Method("exact", "Exact, on all configurations", ExactJob, _GENERAL | Feature.STATES | Feature.EXACT)
_OF_SAMPLER = _GENERAL | Feature.SAMPLED | Feature.STATES | Feature.THREADED
GILLESPIE = Method("gillespie", "Gillespie sampling", SamplingJob, _OF_SAMPLER, ("runs", "seed"))
_CLOSURES = {
    "mean-field": "Individual-based mean field",
    "pair": "Pair closure",
    "homogeneous": "Homogeneous mixing",
}
CLOSURES = Table(*(Method(*each, _prepare_closure, Feature.TIME_VARYING) for each in _CLOSURES.items()), engines=False)
ENGINES = {method.name: method for method in (MPS, *_MPS_ENGINES, TREE, EXACT)}
EVOLVE = Table(GILLESPIE, *CLOSURES.values())
WITH_ERROR = Table(GILLESPIE)  # For calls that build on forward runs.
LINE = Table(engine_method("mps", "Infinite matrix product state", InfiniteTEBD), engines=False)
