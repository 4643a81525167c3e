"""The manifest of a folder of version 1 or 2, turned into one of the current version.

The chunks of all three versions hold the same sums, so they stay as they are.
"""

from typing import Any

from fabjax.simulation.functions import digest_arrays

_KEPT = (
    "kind", "replicates", "seed", "dtype", "tests", "grid", "cells", "columns", "arms", "baseline",
    "metrics", "chunk", "arrays",
)  # fmt: skip
_FITTING = {"estimator": "ml", "variances": "constant", "components": 1, "holdout": "auto"}
_OF_THE_ARMS = (*_FITTING, "adjust", "draws", "method", "covariance", "moderate")


def _arm_of_version_1(name: str, old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had one set of options for all its `tests`."""
    fitting = {key: old[key] for key, usual in _FITTING.items() if old.get(key, usual) != usual}
    fitting |= {"estimator": "learner"} if "learner" in old else {}
    own = f"statistic {name!r}"
    test = {"statistic": own if own in old else name, "fitting": fitting, "draws": old["draws"]}
    if name in ("f", "cone"):
        test |= {"method": "auto", "draws": None, "fitting": None if name == "f" else fitting}
    given = {key: value for key, value in test.items() if value not in (None, "fab")}
    return {"test": given} | ({} if old["adjust"] == "bh" else {"adjust": old["adjust"]})


def migrated(manifest: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    """`current` describes the sweep that opens the folder. It settles what was left unsaid."""
    old = {"arrays": digest_arrays(([], None))} | manifest["spec"]
    if manifest["format"] == 1:
        old |= {"cells": {}, "columns": [*old["grid"]], "baseline": None, "metrics": []}
        old["arms"] = {name: _arm_of_version_1(name, old) for name in old["tests"]}
    for name, arm in old["arms"].items():
        # These versions gave a spec's `tests` Monte Carlo, where the default is the faster method.
        tests = [arm["test"], current["arms"].get(name, {}).get("test")]
        methods = [each.get("method") for each in tests if isinstance(each, dict)]
        if set(methods) == {None, "monte-carlo"}:
            arm["test"].pop("method", None)
            arm["test"] |= {"method": methods[1]} if methods[1] else {}
    others = (*_KEPT, *_OF_THE_ARMS, "defaults")
    functions = {title: digest for title, digest in old.items() if title not in others}
    if "learner" not in current["functions"]:  # It was recorded even if no arm used it.
        functions.pop("learner", None)
    spec = {key: old[key] for key in _KEPT} | {"functions": functions}
    if "pilot" in functions:
        manifest["doubt"] = "version 0.1.0 drew a plan's rows with replacement, which loses power"
    return manifest | {"names": [manifest["sweep"], *manifest.get("earlier", ())], "spec": spec}
