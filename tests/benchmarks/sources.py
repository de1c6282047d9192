"""How often a 90% credible set holds the true source, on a ladder that no dense calculation reaches."""

from scipy import stats

from tests.inference.outbreaks import source_coverage

if __name__ == "__main__":
    found = source_coverage(rungs=30, outbreaks=200)
    uniform = stats.kstest(found.quantile_of_source, "uniform").pvalue
    print(f"{found.hit.mean():.1%} inside and {found.claimed.mean():.1%} claimed. Uniform ranks: p={uniform:.2f}")
