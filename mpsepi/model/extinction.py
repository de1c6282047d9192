"""What a diagram says about the end of an outbreak."""

import networkx as nx

from mpsepi.errors import InputError, setting, show
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.model.labels import Nodes, Space


def inactive_compartments(model: Model, active: Compartments | None = None) -> list[str]:
    """The outbreak is over once every node is in one of these, and nothing can start it again.

    By default a compartment is active if it acts on neighbours, or if a node can come from it to one that does.
    """
    reactions = [each for each in model.reactions if not model.is_idle(each)]
    if active is None:
        pairs = [each for each in model.reactions if len(each.before) == 2]
        acting = {
            name for each in pairs for name in (each.before[:1] if each.before[0] == each.after[0] else each.before)
        }
        own = nx.DiGraph([each.before + each.after for each in reactions if len(each.before) == 1])
        acting -= {model.default} if len(acting) > 1 else set()
        chosen = acting.union(*(nx.ancestors(own, name) for name in acting if name in own))
    else:
        numbers = Space(Nodes([]), model.compartments).chosen(active, "active")
        chosen = {model.compartments[number] for number in numbers}
    inactive = [name for name in model.compartments if name not in chosen]
    if not chosen:
        raise InputError(
            f"No compartment acts on neighbours. Name those that keep the outbreak going, as in "
            f"{setting('active', 'I')}."
        )
    if not inactive:
        raise InputError(
            "The outbreak can never be over, as a node in any compartment can start it again. Use stationary for its "
            "long run, or set the rate of infection from outside to 0."
        )
    for reaction in reactions:
        if set(reaction.before) <= set(inactive) and not set(reaction.after) <= set(inactive):
            raise InputError(
                f"The outbreak can start again by {show(str(reaction))}, so it is never over. Count more compartments "
                "as active, or use stationary for its long run."
            )
    for pulse in model.pulses:
        if pulse.before in inactive and pulse.after not in inactive and pulse.times[-1]:
            raise InputError(f"{pulse.name} can start the outbreak again. Use State.probability for nobody active.")
    return inactive
