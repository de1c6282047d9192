"""The textbook diagrams. `tau` is the rate of infection along one edge of weight 1."""

from mpsepi.model.diagram import Model, Rate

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
