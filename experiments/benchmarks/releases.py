"""Run the same program on this checkout and on a released commit, in processes of their own."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from experiments.benchmarks.measure import ROOT, as_installed


def checkouts(folder: Path, release: str) -> list[Path]:
    """Give ours and the release's. Both get our `experiments`."""
    archive = subprocess.check_output(["git", "archive", release, "fabjax"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "released", filter="data")
    return [as_installed(folder / name) for name in ("ours", "released")]


def started(program: str, checkout: Path, cache: bool = True) -> subprocess.Popen:
    folder = str(checkout / "cache") if cache else ""
    settings = os.environ | {"FABJAX_CACHE": folder, "PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", program], cwd=checkout, env=settings, **pipes)


def answer(process: subprocess.Popen, request: object) -> float:
    """Send a line to a program that answers each with a number."""
    print(request, file=process.stdin, flush=True)
    return float(process.stdout.readline())
