"""The methods of the tasks with evidence. The engines serve them all."""

from dataclasses import replace

from mpsepi.inference.methods.rejection import RejectionJob
from mpsepi.runs.method import Feature
from mpsepi.solvers.table import GILLESPIE, Table

# "auto" never takes it: its cost is unknown until the likelihood is.
REJECTION = replace(GILLESPIE, prepare=RejectionJob, features=Feature.ERROR | Feature.SAMPLED | Feature.TIME_VARYING)
INFER, LIKELIHOOD, FIT = Table(REJECTION), Table(REJECTION), Table()
