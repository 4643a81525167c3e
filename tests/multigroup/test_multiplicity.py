import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from fabjax.multigroup.multiplicity import adjust_pvalues

NAMES = {"bh": "fdr_bh", "by": "fdr_by", "holm": "holm", "bonferroni": "bonferroni"}


@pytest.mark.parametrize("adjust", NAMES)
def test_adjustments_match_statsmodels_and_skip_untested_groups(adjust):
    p = np.random.default_rng(0).uniform(size=60).round(2) ** 4
    found = adjust_pvalues(np.append(np.nan, p), adjust)
    np.testing.assert_allclose(found, [np.nan, *multipletests(p, method=NAMES[adjust])[1]])


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.floats(0.01, 0.99))
def test_storey_rejects_up_to_the_largest_threshold_that_holds_the_rate(p, alpha):
    p = np.array(p)
    nulls = 2 * (1 + (p > 0.5).sum())
    passing = [t for t in p if t <= 0.5 and t * nulls / (p <= t).sum() <= alpha]
    adjusted = adjust_pvalues(np.append(p, np.nan), "storey")
    assert (
        np.isnan(adjusted[-1])
        and ((adjusted[:-1] <= alpha) == (p <= max(passing, default=-1))).all()
    )


@given(st.lists(st.floats(-5, 12), min_size=1, max_size=30))
def test_e_bh_rejects_the_largest_ratios(log_ratios):
    ratios, count = np.exp(log_ratios), len(log_ratios)
    passing = np.flatnonzero(np.sort(ratios)[::-1] * np.arange(1, count + 1) >= count / 0.05)
    adjusted = adjust_pvalues(np.full(count, 0.5), "e-bh", np.array(log_ratios))
    assert (adjusted <= 0.05).sum() == (passing.max() + 1 if len(passing) else 0)
