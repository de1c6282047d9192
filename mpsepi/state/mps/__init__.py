"""A distribution as a stochastic matrix product state."""


def __getattr__(name: str) -> type:
    """Pickles of earlier releases name this class."""
    if name != "MPSState":
        raise AttributeError(name)
    from mpsepi.state.base import State

    return State
