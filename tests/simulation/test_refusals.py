"""Arguments of `sweep` that cannot work get an error that names the cause."""

import numpy as np
import pytest

import fabjax
from fabjax import InputError, Mixture, Prior
from tests.simulation.helpers import with_grid

MANY = {"kind": "multigroup", "replicates": 3, "grid": {"groups": 12, "n": 8, "p": 1}}
SINGLE = {"kind": "single", "replicates": 3, "tests": ["f"]}
SINGLE["grid"] = {"n": 8, "p": 1, "effect": 1, "prior_effect": 1, "gamma": 1}
PRIOR = Prior([1.0], [[1.0]], 1.0)
OWN = {"statistics": {"first": lambda u, X, prior: u[0]}}


def arm(**options):
    return MANY | {"arms": {"odd": options}}


@pytest.mark.parametrize(
    ("spec", "arguments", "message"),
    [
        (MANY | {"estimator": "ml"}, {"estimator": print}, "names an estimator"),
        (MANY, {"estimator": "ml"}, "takes a function"),
        (MANY | {"variances": fabjax.InverseGamma(4, 3)}, {}, "the name of a model"),
        (MANY | {"method": "auto", "draws": 999}, {}, "not for 'auto'"),
        (arm(prior="right"), {}, "a Mixture or 'true'"),
        (arm(statistic=print), {"statistics": {"odd": print}}, "same name"),
        (arm(statistic="first", method="auto"), OWN, "needs method='monte-carlo'"),
        (arm(statistic="first", components=2), OWN, "take one Prior"),
        (arm(statistic="first", moderate=True), OWN, "moderate needs a statistic"),
        (MANY, {"statistics": [print]}, "must be a dict from names"),
        (MANY, {"design": {}}, "no matrices"),
        (MANY, {"generator": 1}, "generator must be a function"),
        (MANY, {"population": 1}, "population must be a function"),
        (MANY, {"metrics": {"m": 1}}, "metric 'm' must be a function"),
        (MANY, {"prior": Mixture([PRIOR] * 2, [1, 1])}, "true linking model"),
        (with_grid(MANY, clusters=3), {}, "at most 2 clusters"),
        (with_grid(MANY, groups=10_000, n=2000), OWN, "20,000,000 entries"),
        (SINGLE, {"keep": True, "output": "out"}, "keep applies only"),
        (SINGLE, {"output": ""}, "must name a folder"),
        (SINGLE, {"output": __file__}, "is a file"),
        (SINGLE, {"resume": True}, "none is given"),
        (SINGLE, {"progress": "yes"}, "progress must be"),
    ],
)
def test_of_a_sweep(spec, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        fabjax.sweep(spec, **arguments)
    assert not list(tmp_path.iterdir())


def test_of_a_replay_of_one_group():
    with pytest.raises(InputError, match="replay applies only"):
        fabjax.replay(SINGLE)


def test_of_a_population_of_too_few_groups():
    def pair(key, cell):
        return fabjax.summarise_estimates(np.ones((2, 1)), [[1.0]]), None, np.zeros((2, 1))

    with pytest.raises(InputError, match="groups = 2"):
        fabjax.sweep({"kind": "multigroup", "replicates": 3}, population=pair)
