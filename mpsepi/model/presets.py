"""The textbook diagrams. `tau` is the rate of infection along one edge of weight 1."""

from collections.abc import Callable

from mpsepi.errors import as_choice
from mpsepi.model.diagram import Model
from mpsepi.model.rates import Rate

_INFECTION = "I + S -> I + I : tau"


def SI(tau: Rate) -> Model:
    """Infection without recovery."""
    return Model([_INFECTION], ["S", "I"], tau=tau)


def SIS(tau: Rate, gamma: Rate, epsilon: Rate = 0) -> Model:
    """Recovery at `gamma` without immunity; `epsilon` is infection from outside the network."""
    reactions = [_INFECTION, "I -> S : gamma", "S -> I : epsilon"]
    return Model(reactions, ["S", "I"], tau=tau, gamma=gamma, epsilon=epsilon)


def SIR(tau: Rate, gamma: Rate) -> Model:
    """Recovery at `gamma` with lasting immunity."""
    return Model([_INFECTION, "I -> R : gamma"], ["S", "I", "R"], tau=tau, gamma=gamma)


def SIRS(tau: Rate, gamma: Rate, xi: Rate) -> Model:
    """Recovery at `gamma` with immunity that wanes at `xi`."""
    return Model([_INFECTION, "I -> R : gamma", "R -> S : xi"], ["S", "I", "R"], tau=tau, gamma=gamma, xi=xi)


def SEIR(tau: Rate, sigma: Rate, gamma: Rate) -> Model:
    """A latent stage that ends at `sigma`, then recovery at `gamma` with lasting immunity."""
    reactions = ["I + S -> I + E : tau", "E -> I : sigma", "I -> R : gamma"]
    return Model(reactions, ["S", "E", "I", "R"], tau=tau, sigma=sigma, gamma=gamma)


def births_and_deaths(tau: Rate, gamma: Rate, birth: Rate, death: Rate) -> Model:
    """SIR in which anyone dies at `death` and leaves the node vacant, V, until someone is born into it at `birth`."""
    reactions = [_INFECTION, "I -> R : gamma", "V -> S : birth", *(f"{name} -> V : death" for name in "SIR")]
    return Model(reactions, ["S", "I", "R", "V"], tau=tau, gamma=gamma, birth=birth, death=death)


def two_strains(tau1: Rate, tau2: Rate, gamma1: Rate, gamma2: Rate) -> Model:
    """Two SIS epidemics, I1 and I2, that compete for the same nodes: one that has either cannot catch the other."""
    reactions = ["I1 + S -> I1 + I1 : tau1", "I2 + S -> I2 + I2 : tau2", "I1 -> S : gamma1", "I2 -> S : gamma2"]
    return Model(reactions, ["S", "I1", "I2"], tau1=tau1, tau2=tau2, gamma1=gamma1, gamma2=gamma2)


def voter(tau: Rate, epsilon: Rate = 0) -> Model:
    """A node takes on each neighbour's opinion, A or B, at `tau`, and changes its own mind at `epsilon`.

    For nodes that all listen equally often, whatever their degree, give `tau` as 1/degree by node.
    """
    reactions = ["A + B -> A + A : tau", "B + A -> B + B : tau", "A -> B : epsilon", "B -> A : epsilon"]
    return Model(reactions, ["A", "B"], tau=tau, epsilon=epsilon)


def rumour(tau: Rate, alpha: Rate) -> Model:
    """Maki and Thompson's: S has not heard it, I spreads it, and stops, R, at `alpha` for each neighbour who has."""
    return Model(
        [_INFECTION, "I + I -> I + R : alpha", "R + I -> R + R : alpha"], ["S", "I", "R"], tau=tau, alpha=alpha
    )


def predator_prey(birth: Rate, predation: Rate, death: Rate) -> Model:
    """Prey breed into vacant neighbours, V, at `birth`. Predators replace prey at `predation`, and die at `death`."""
    reactions = [
        "Prey + V -> Prey + Prey : birth",
        "Predator + Prey -> Predator + Predator : predation",
        "Predator -> V : death",
    ]
    return Model(reactions, ["V", "Prey", "Predator"], birth=birth, predation=predation, death=death)


ALL = (SI, SIS, SIR, SIRS, SEIR, births_and_deaths, two_strains, voter, rumour, predator_prey)
NAMES: dict[str, Callable[..., Model]] = {preset.__name__: preset for preset in ALL}


def by_name(written: str, what: str) -> Callable[..., Model]:
    """In any letter case, and with hyphens or underscores."""
    by_lower = {name.lower(): name for name in NAMES}
    return NAMES[as_choice(by_lower.get(written.lower().replace("-", "_"), written), what, NAMES)]
