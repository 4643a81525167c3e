import os
import subprocess
import sys
import types
import weakref

import jax
import numpy as np
import pytest

import fabjax
from fabjax.core.numerics.elementary import log_of
from fabjax.runtime import cache, programs
from fabjax.runtime.batches import Runner

TABLE = """
import sys, jax, numpy as np, fabjax
before = dict(jax.config.values)
rng, groups = np.random.default_rng(0), np.arange(4 * int(sys.argv[1])) // 4
result = fabjax.multigroup_test("y ~ 1", {"y": rng.normal(size=len(groups)), "g": groups}, "g")
assert before.items() <= jax.config.values.items()
print(result.table.p_fab.tolist()[:3], "optax" in sys.modules)
"""


@pytest.fixture
def folder(monkeypatch, tmp_path):
    """An empty cache, beside none of JAX's."""
    monkeypatch.setenv("FABJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    used = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    yield tmp_path / "cache"
    jax.config.update("jax_enable_compilation_cache", used)


@pytest.fixture
def run_afresh(monkeypatch):
    """Computes as a new process would, checks the answer, and says whether it compiled."""
    compile_into, calls = cache.compile_into, []
    monkeypatch.setattr(cache, "compile_into", lambda *args: calls.append(1) or compile_into(*args))

    def run(size=3):
        calls.clear()
        monkeypatch.setattr(programs, "_programs", programs.memo(256))
        x = np.arange(1.0, size + 1)
        np.testing.assert_allclose(Runner().call(log_of, x), np.log(x), rtol=1e-15)
        return bool(calls)

    return run


@pytest.mark.large
def test_two_processes_at_once_leave_programs_that_serve_another_table(folder):
    def start(groups):
        command = [sys.executable, "-c", TABLE, str(groups)]
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    def outputs(*sizes):
        return [process.communicate()[0].rsplit(" ", 1) for process in list(map(start, sizes))]

    first, second = outputs(30, 30)
    assert first[0] == second[0] and first[0].startswith("[0.")
    again, other = outputs(30, 900)
    # Only tracing a fit imports optax.
    assert (again, other[1]) == ([first[0], "False\n"], "False\n")
    assert len(list(folder.iterdir())) == 2


def test_a_program_is_compiled_once(folder, run_afresh):
    assert [run_afresh(), run_afresh(), run_afresh(4)] == [True, False, True]


@pytest.mark.large
def test_a_long_process_lets_old_programs_go():
    """Fifty large programs would use up the memory mappings that Linux allows a process."""
    kept = [weakref.ref(programs.compiled(jax.lax.neg, np.ones(size))) for size in range(1, 50)]
    assert (kept[0](), kept[-1]() is None) == (None, False)


def test_the_cache_can_be_turned_off(folder, run_afresh, monkeypatch):
    monkeypatch.setenv("FABJAX_CACHE", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    assert [run_afresh(), run_afresh(), folder.exists()] == [True, True, False]


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: b"", bytes.swapcase])
def test_a_damaged_entry_is_replaced(folder, run_afresh, damage):
    run_afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [run_afresh(), run_afresh()] == [True, False]


def test_a_folder_that_is_unfit_only_costs_time(folder, run_afresh):
    folder.write_text("")
    assert [run_afresh(), run_afresh()] == [True, True]
    folder.unlink()
    run_afresh()
    folder.chmod(0o777)
    assert run_afresh()


def test_a_read_only_folder_is_still_read(folder, run_afresh, monkeypatch):
    def refuse(*args, **keywords):
        raise PermissionError

    run_afresh()
    # Permissions alone would not stop a test that runs as root.
    monkeypatch.setattr(cache, "atomic_path", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert [run_afresh(), run_afresh(4), run_afresh(4)] == [False, True, True]


def test_the_size_limit_drops_what_was_used_longest_ago(folder, run_afresh, monkeypatch):
    run_afresh(5), run_afresh(6)
    (folder / "notes.txt").write_text("Not ours.")
    sizes = [entry.stat().st_size for entry in folder.glob("*.program")]
    for entry in folder.iterdir():
        os.utime(entry, (1, 1))
    monkeypatch.setattr(cache, "MOST_BYTES", 1.3 * sum(sizes))
    assert [run_afresh(5), run_afresh(7), run_afresh(5)] == [False, True, False]
    assert len(list(folder.iterdir())) == 3
    assert run_afresh(6)


def test_a_program_from_the_cache_of_jax_is_not_kept(folder, tmp_path):
    """It would load, and then fail to run."""
    program = """
import os, shutil, numpy as np
from fabjax.core.numerics.elementary import log_of
from fabjax.runtime import batches, programs
for turn in range(3):
    programs._programs = programs.memo(256)
    assert batches.Runner().call(log_of, np.ones(2)).tolist() == [0, 0]
    print(len(os.listdir(os.environ["FABJAX_CACHE"])))
    if turn == 0:
        shutil.rmtree(os.environ["FABJAX_CACHE"])
"""
    settings = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert subprocess.check_output([sys.executable, "-c", program], env=settings).split() == [
        b"1", b"0", b"0",
    ]  # fmt: skip


def test_code_of_the_user_is_not_kept(folder):
    @jax.tree_util.register_dataclass
    class Mine(fabjax.InverseGamma):
        pass

    ours, theirs = (jax.tree.structure(kind(3.0, 2.0)) for kind in (fabjax.InverseGamma, Mine))
    assert cache.entry_for(log_of, (ours,)).parent == folder
    assert cache.entry_for(log_of, (theirs,)) is None
    assert cache.entry_for(log_of, (("kernel", np.exp),)) is None
    assert cache.entry_for(lambda x: x, (ours,)) is None


def test_the_cache_tells_processors_apart(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "CPU_INFO", tmp_path / "cpuinfo")

    def key(host, text=None):
        monkeypatch.setattr(cache.platform, "node", lambda: host)
        cache.CPU_INFO.unlink(missing_ok=True)
        if text:
            cache.CPU_INFO.write_text(text)
        return cache._fingerprint.__wrapped__()

    info = "processor\t: 0\nmodel\t: 1\ncpu MHz\t: 2450.1\nflags\t: sse4a avx2 vaes\n"
    first = key("a", info)
    assert key("b", info.replace("2450", "3100")) == first
    others = [info.replace("sse4a ", ""), info.replace(": 1", ": 49"), "processor: 0", None]
    assert first not in {key("a", text) for text in others}
    assert key("a") != key("b")


def test_only_entries_that_are_private_are_written_or_loaded(folder, run_afresh):
    folder.mkdir(mode=0o755)
    before = os.umask(0o002)
    try:
        run_afresh()
        (entry,) = folder.iterdir()
        assert entry.stat().st_mode & 0o777 == 0o600
        entry.chmod(0o664)
        assert [run_afresh(), run_afresh()] == [True, False]
    finally:
        os.umask(before)


def test_the_cache_tells_versions_of_the_backend_apart(monkeypatch):
    def key(version):
        client = types.SimpleNamespace(platform_version=version)
        device = types.SimpleNamespace(device_kind="NVIDIA H100", client=client)
        monkeypatch.setattr(cache, "default_device", lambda: device)
        return cache._fingerprint.__wrapped__()

    assert key("cuda 12090") == key("cuda 12090") != key("cuda 13000")
