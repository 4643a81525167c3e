"""The level when a placebo is given by class, with and without `cluster`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import fabjax
from experiments.running import parse, report


def schools(seed: int, count: int = 40, effect: float = 0.0, shock: float = 0.5) -> pd.DataFrame:
    """Each school has 4 to 8 classes of 3 to 30 pupils, and half of its classes are treated.

    `shock` is the standard deviation of a class's own noise, where a pupil's is 1.
    """
    rng = np.random.default_rng(seed)
    school = np.arange(count).repeat(rng.integers(4, 9, count))
    classes = pd.DataFrame({"school": school, "shock": rng.normal(0, shock, len(school))})
    classes["class"] = classes.groupby("school").cumcount()
    order = classes.sample(frac=1, random_state=rng).groupby("school").cumcount()
    classes["treated"] = order % 2
    pupils = classes.loc[classes.index.repeat(rng.integers(3, 31, len(classes)))]
    noise, x = rng.normal(size=(2, len(pupils)))
    y = effect * pupils["treated"] + pupils.pop("shock") + noise
    return pupils.assign(y=y, x=x, w=rng.uniform(1, 3, len(x))).reset_index(drop=True)


def levels(shock: float, cluster: str | None, tables: int) -> dict:
    found = pd.concat(
        fabjax.multigroup_test(
            "y ~ treated", schools(seed, 200, shock=shock), "school", cluster=cluster
        ).table[["p_f", "p_fab"]]
        for seed in range(tables)
    )
    return {"shock": shock, "cluster": cluster, "tests": len(found), **(found <= 0.05).mean()}


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    tables, shocks = (40, [0.5]) if options.quick else (100, [0.0, 0.5, 2.0])
    rows = [levels(shock, cluster, tables) for shock in shocks for cluster in (None, "class")]
    report(rows, options.output / "clusters.csv")


if __name__ == "__main__":
    main()
