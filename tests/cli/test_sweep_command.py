import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fabjax.cli.simulations import sweep
from fabjax.errors import InputError

SPEC = """\
kind = "single"
seed = 1
replicates = 100000
tests = ["f", "cone", "afab", "fab"]
[grid]
n = [10, 40]
p = [3, 8]
effect = [0, 2]       # |X beta| / sigma
angle = [0, 60]       # degrees between X beta and X mean
prior_effect = [2]    # |X mean| / sigma
gamma = [0.5]         # cov = gamma sigma^2 (X'X)^-1
alpha = [0.05]
"""


def test_a_spec_gives_a_table_and_a_plot(command_line, tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    status, output, errors = command_line("sweep", "spec.toml", "--output", "out")
    assert status == 0, errors
    assert "Wrote 64 rows" in output
    assert (tmp_path / "out" / "results.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    header = "n p effect angle prior_effect gamma alpha test rejection_rate standard_error"
    assert list(table) == header.split()
    f = table.query("test == 'f' and effect == 2")
    expected = stats.ncf.sf(stats.f.isf(0.05, f.p, f.n - f.p), f.p, f.n - f.p, 4)
    assert np.abs((f["rejection_rate"] - expected) / f["standard_error"]).max() < 4


def test_a_misspelt_key_is_named(tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC.replace("angle =", "angel ="))
    with pytest.raises(InputError, match=r"Unknown grid key 'angel'\. Did you mean 'angle'"):
        sweep(str(tmp_path / "spec.toml"), str(tmp_path / "out"))
    assert not (tmp_path / "out").exists()


STUDY = """\
kind = "estimates"
replicates = 600
baseline = "z"
cells = [{ n = 1, effect = 2 }, { n = 4, effect = 0.5 }]
[grid]
groups = 16
[arms]
z = { statistic = "f" }
strict = { statistic = "f", alpha = 0.01 }
"""


def test_arms_and_cells_work_from_a_file(command_line, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    assert command_line("sweep", "study.toml", "--output", "out", "--keep")[0] == 0
    strict = pd.read_csv("out/results.csv").query("test == 'strict'")
    assert (abs(strict["level_difference"] + 0.04) < 4 * strict["level_difference_error"]).all()
    assert len(pd.read_csv("out/replicates.csv")) == 2 * 2 * 600
