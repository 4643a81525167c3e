import contextlib
import io
import sys
import threading
import types

import numpy as np
import pytest
from scipy import stats

import fabjax
from fabjax import spinner

WIPE = "\x1b[1A\x1b[2K"  # Go up a line, and erase it.


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.written.set()
        return super().write(text)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(spinner, "PATIENCE", 0.01)
    monkeypatch.setattr(spinner, "TICK", 0.01)
    monkeypatch.setenv("TERM", "xterm")


def test_a_terminal_gets_one_line_that_is_then_wiped(impatient):
    threads, stdout = threading.active_count(), sys.stdout
    with contextlib.redirect_stderr(Terminal()) as terminal, spinner.sign_of_life():
        with spinner.sign_of_life():
            assert threading.active_count() <= threads + 1
        assert terminal.written.wait(60)
        assert (sys.stdout, sys.stderr) == (stdout, terminal)
    assert "fabjax is compiling" in terminal.getvalue() and terminal.getvalue().endswith(WIPE)


def test_an_array_function_shows_the_line_while_it_keeps_its_caller_waiting(impatient):
    class Slow:
        def __array__(self, dtype=None, copy=None):
            terminal.written.wait(60)
            return np.array([1.2, 0.4, 1.9, 0.7])

    with contextlib.redirect_stderr(Terminal()) as terminal:
        p = fabjax.f_pvalue(Slow(), np.ones((4, 1)))
    assert "fabjax is working" in terminal.getvalue() and terminal.getvalue().endswith(WIPE)
    assert p == pytest.approx(stats.ttest_1samp([1.2, 0.4, 1.9, 0.7], 0).pvalue)


def test_a_short_wait_shows_nothing(monkeypatch):
    monkeypatch.setattr(spinner, "PATIENCE", 60)
    with contextlib.redirect_stderr(Terminal()) as terminal, spinner.sign_of_life():
        pass
    assert terminal.getvalue() == ""


def test_short_calls_leave_no_thread_behind():
    started, before = [], set(threading.enumerate())
    with contextlib.redirect_stderr(Terminal()):
        for _ in range(200):
            with spinner.sign_of_life():
                started += set(threading.enumerate()) - before - set(started)
    for thread in started:
        thread.join(60)
    assert not any(thread.is_alive() for thread in started)


def test_a_pipe_or_a_caller_with_its_own_sign_gets_none(impatient):
    with contextlib.redirect_stderr(io.StringIO()):
        assert spinner._screen() is None
    with (
        contextlib.redirect_stderr(Terminal()) as terminal,
        spinner.silenced(),
        spinner.sign_of_life(),
    ):
        assert not terminal.written.wait(0.4)


def test_a_notebook_gets_one_output_that_is_then_emptied(impatient, monkeypatch):
    calls, shown = [], threading.Event()
    handle = types.SimpleNamespace(
        display=lambda data, raw: (calls.append(("display", data["text/plain"])), shown.set()),
        update=lambda data, raw: calls.append(("update", data["text/plain"])),
    )
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    display = types.SimpleNamespace(DisplayHandle=lambda: handle)
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    with spinner.sign_of_life():
        assert shown.wait(60)
    assert [kind for kind, _ in calls].count("display") == 1
    assert calls[0][1].startswith("fabjax is compiling") and calls[-1] == ("update", "")
