import pytest


@pytest.fixture(scope="session")
def single():
    """Six chunks: 72 cells in two tiles, by three spans of replicates, the last of them short."""
    grid = {
        "n": [4, 10, 40],
        "p": [2, 3, 8],
        "effect": [0, 2],
        "angle": [0, 60],
        "prior_effect": [2],
        "gamma": [0.5],
        "alpha": [0.05, 0.01],
    }
    tests = ["f", "cone", "afab", "fab"]
    return {"kind": "single", "seed": 1, "replicates": 530_000, "tests": tests, "grid": grid}


@pytest.fixture(scope="session")
def single_table(single):
    import fabjax

    return fabjax.sweep(single)


@pytest.fixture(scope="session")
def classical(single):
    """The same chunks, with the tests that compile fastest, for processes that start cold."""
    return single | {"tests": ["f", "cone"]}


@pytest.fixture(scope="session")
def classical_table(classical):
    import fabjax

    return fabjax.sweep(classical)


@pytest.fixture(scope="session")
def multigroup():
    grid = {"groups": [12], "n": [8], "p": [2], "size_spread": [0.5], "effect": [0.8]}
    tests = ["f", "cone", "fab"]
    return {"kind": "multigroup", "replicates": 150, "tests": tests, "draws": 1999, "grid": grid}
