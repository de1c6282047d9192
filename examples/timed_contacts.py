"""SIR on two days of recorded contacts: at their true times, and on their aggregate. Writes to ./results.

    python examples/timed_contacts.py village tnet_malawi_pilot.csv.gz
    python examples/timed_contacts.py ward hospital_lyon_contacts.dat.gz

The files are SocioPatterns' records of a village in Malawi (Ozella et al. 2021) and of a hospital ward in Lyon (PLoS
ONE 8(9), e73970, 2013), which are not part of mpsepi.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mpsepi as me

# The rate of infection during contact, per day, and the first case. Both outbreaks reach about ten people.
CASES = {"village": (80, 70), "ward": (12.5, 1157)}
GAMMA, TOL = 0.2, 1e-2

if len(sys.argv) != 3 or sys.argv[1] not in CASES:
    sys.exit(__doc__)
name, contacts = sys.argv[1], me.read_contacts(sys.argv[2]).between(0, 2)
tau, source = CASES[name]
model, question = me.SIR(tau, GAMMA), ({"I": [source]}, np.linspace(0, 2, 17))

print(f"{contacts}. This takes up to a few minutes.", flush=True)
timed = me.evolve(model, contacts, *question, tol=TOL, method="mps")
print(f"{timed} Bond {timed.diagnostics.max_bond.item()}, {timed.seconds:.0f} s.")
sampled, aggregated = (
    me.evolve(model, network, *question, method="gillespie", tol=TOL / 4, seed=1)
    for network in (contacts, contacts.aggregate())
)
gap = float(abs(timed.marginals - sampled.marginals).max())
print(f"Sampling them to {sampled.error:.1e} takes {sampled.seconds:.1f} s, and differs by up to {gap:.1e}.")
true, blurred = (1 - run.marginals.sel(compartment="S") for run in (timed, aggregated))
change = (blurred - true).isel(time=-1).to_series()
print(f"Ever infected by day 2: {true[-1].sum():.1f} at the true times, and {blurred[-1].sum():.1f} aggregated.")
print(f"Aggregating changes the risk of person {change.abs().idxmax()} most, by {change[change.abs().idxmax()]:+.2f}.")

figure = Figure(figsize=(10, 4.2), layout="constrained")
curves, people = figure.subplots(1, 2)
curves.plot(true.time, true.sum("node"), "o-", label="true times, MPS")
curves.plot(true.time, (1 - sampled.marginals.sel(compartment="S")).sum("node"), "k+", label="true times, sampled")
curves.plot(true.time, blurred.sum("node"), "s--", label="aggregated, sampled")
curves.set(xlabel="days", ylabel="expected number ever infected", title=f"The {name}, τ = {tau} a day of contact")
curves.legend(frameon=False)
people.axline((0, 0), slope=1, color="0.7")
people.plot(true[-1], blurred[-1], "o", alpha=0.7)
people.set(xlabel="at the true times", ylabel="aggregated", title="Each person's risk by day 2")
Path("results").mkdir(exist_ok=True)
figure.savefig(Path("results", f"timed_{name}.png"), dpi=130)
sys.exit(not timed.converged or gap > timed.error + sampled.error)
