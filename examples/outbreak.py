"""One outbreak, from the first tests to its source and a forecast. Writes plots to ./results.

Sixty people work along a production line, in two rows. Somebody came in infected on day 0. The outbreak is drawn from
the model itself, so the answers can be held against what happened. `--quick` loosens the tolerance.
"""

import sys
from pathlib import Path

import networkx as nx

import mpsepi as me
from mpsepi.report.evidence import save_comparison, save_sources

TOL = 5e-2 if "--quick" in sys.argv else 5e-3
line = nx.relabel_nodes(nx.ladder_graph(30), lambda k: f"{'AB'[k // 30]}{k % 30 + 1}")
model, source, days = me.SIR(tau=0.3, gamma=0.1), "A12", [0, 2, 4, 6, 8, 10]

truth = {0: dict.fromkeys(line, "S") | {source: "I"}}
for day in days[1:]:
    start = {name: [person for person in line if truth[day - 2][person] == name] for name in "IR"}
    truth[day] = me.evolve(model, line, start, 2, tol=1e-2).state(2).sample(1, seed=day).iloc[0].to_dict()


def swab(day, person):
    """The model allows for mistaken results, though these happen to be right."""
    return me.Test(day, person, truth[day][person] == "I", sensitivity=0.9, specificity=0.99)


def look(title, seen):
    post = me.infer(model, line, me.one_of("I"), seen, times=days, tol=TOL)
    print(f"\n{title}\n  {post.verdict}")
    print("  Likeliest sources:", ", ".join(f"{person} {p:.2f}" for person, p in post.sources.head(4).items()))
    print(f"  The source is among {len(post.credible_sources(0.9))} people with a chance of 90%.", flush=True)
    return post


# Day 4: one pooled test for each third of the line, and a swab of the first to feel ill.
thirds = [[person for person in line if (int(person[1:]) - 1) // 10 == third] for third in range(3)]
seen = [me.PooledTest(4, pool, any(truth[4][person] == "I" for person in pool), 0.85, 0.99) for pool in thirds]
seen.append(swab(4, max(person for person in line if truth[4][person] == "I")))
post = look(f"Day 4: {sum(test.positive for test in seen[:3])} of 3 pools positive, and so is {seen[3].node}.", seen)

# Day 6: six swabs, each of whoever says most about the others given the results so far.
state = post.state(6)
for _ in range(6):
    untested = set(line) - {test.node for test in seen[4:]}
    seen.append(swab(6, state.rank_tests(0.9, 0.99, candidates=untested).index[0]))
    state = state.condition(seen[-1])
post = look("Day 6: " + ", ".join(test.node + "-+"[test.positive] for test in seen[4:]) + ".", seen)

print(f"\nThe source was {source}, at rank {list(post.sources.index).index(source) + 1} of 60.")
for day in (6, 8, 10):
    ever = 60 - (post.state(day).sample(2000, seed=0) == "S").sum(axis=1)
    low, high = ever.quantile([0.05, 0.95])
    actual = sum(compartment != "S" for compartment in truth[day].values())
    print(f"Infected by day {day}: {ever.mean():.1f} expected, 90% within {low:.0f} to {high:.0f}; in truth {actual}.")

folder = Path("results")
folder.mkdir(exist_ok=True)
save_comparison(post, post.prior, folder / "outbreak_posterior.png")
save_sources(post, folder / "outbreak_sources.png")
print(f"Wrote outbreak_posterior.png and outbreak_sources.png to {folder}.")
