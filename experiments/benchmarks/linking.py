"""Fits of the linking model, against mixedlm-rs."""

import warnings
from functools import partial

import numpy as np
from mixedlm_rs import MixedLM

import fabjax
from experiments.benchmarks.measure import Row, best, simulated
from fabjax.analysis.fitting import linking_data, table_fitter
from fabjax.analysis.questions import SummarisedTable, pose
from fabjax.multigroup.holdout import folds_for, hold_out
from fabjax.multigroup.options import Estimation
from fabjax.runtime.batches import Runner

SAMPLE = 15


def _arrays(table):
    return table["y"].to_numpy(), table.filter(like="x").to_numpy(), table["g"].to_numpy()


def _peer_fit(y, x, group, start=None):
    """From arrays, which spares the peer its formula, and from one start in place of several."""
    with warnings.catch_warnings(action="ignore"):
        return MixedLM(y, x, group, exog_re=x).fit(reml=False, start_params=start, n_starts=1)


def leave_one_out(table: SummarisedTable):
    data = linking_data(table.design, table.reduced)
    folds = folds_for("loo", len(data.linked), warm=True)
    return lambda: hold_out(data, folds, table_fitter(data.groups, Estimation(), Runner()))


def _leave_one_out_rows() -> list[Row]:
    question = simulated([20] * 750)
    arrays = _arrays(question[1])
    whole = _peer_fit(*arrays)
    subsets = [[each[arrays[2] != label] for each in arrays] for label in range(SAMPLE)]
    fits, analysis, cold, warm = best(
        leave_one_out(pose(*question, None, None, None)),
        partial(fabjax.multigroup_test, *question),
        lambda: [_peer_fit(*subset) for subset in subsets],
        lambda: [_peer_fit(*subset, whole.params_object) for subset in subsets],
    )
    refits = min(cold, warm) * 750 / SAMPLE
    return [
        ("Leave-one-out fits, 750 groups | mixedlm-rs refits", fits, refits),
        ("`multigroup_test`, 750 groups | mixedlm-rs refits", analysis, refits),
    ]


def run() -> list[Row]:
    rows = _leave_one_out_rows()
    for count in (7_500, 75_000):
        question = simulated([20] * count)
        ours, peer = (
            partial(fabjax.fit_linking_model, *question),
            partial(_peer_fit, *_arrays(question[1])),
        )
        np.testing.assert_allclose(ours().loglik, peer().llf, rtol=1e-8)
        rows.append(
            (f"`fit_linking_model`, {count:,} groups | one mixedlm-rs fit", *best(ours, peer))
        )
    return rows
