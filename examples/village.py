"""SIS in a village of 86, given ten test results, checked against rejection sampling. Writes to ./results.

    python examples/village.py tnet_malawi_pilot.csv.gz

The file is SocioPatterns' record of contacts in rural Malawi (Ozella et al. 2021), which is not part of mpsepi.
"""

import sys
from pathlib import Path

import mpsepi as me
from mpsepi.report.evidence import save_comparison

if len(sys.argv) != 2:
    sys.exit(__doc__)
village = me.read_contacts(sys.argv[1]).aggregate()
seen = me.read_observations(Path(__file__).with_name("village_tests.csv"))
problem = me.SIS(tau=24, gamma=0.2), village, {"I": [70]}, seen, [0, 2, 4, 6, 8, 10, 12]

print("This takes a minute or two.", flush=True)
post = me.infer(*problem, tol=1e-2)
print(f"{post}\nThe ten results have a log-likelihood of {post.log_likelihood:.3f} ± {post.log_likelihood_error:.3f}.")
before, after = (run.marginals.sel(time=12, compartment="I").to_series() for run in (post.prior, post))
print(f"Expected to be infected on day 12: {before.sum():.1f} people before the tests, and {after.sum():.1f} after.")
for person in (after - before).abs().nlargest(5).index:
    print(f"  person {person}: {before[person]:.2f} before, {after[person]:.2f} after")
print("Best to test on day 10:", post.state(10).rank_tests(0.9, 0.99).index[:3].tolist())

Path("results").mkdir(exist_ok=True)
save_comparison(post, post.prior, Path("results", "village_posterior.png"))

sampled = me.infer(*problem, method="gillespie", tol=5e-3, seed=1)
gap, kept = float(abs(post.marginals - sampled.marginals).max()), int(sampled.diagnostics.kept_runs)
print(f"{kept:,} sampled runs that agree with the tests, good to {sampled.error:.1e}, differ by at most {gap:.1e}.")
sys.exit(gap > post.error + sampled.error)
