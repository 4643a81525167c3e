"""Start programs in processes of their own, and ask them for timings."""

import os
import subprocess
import sys
from pathlib import Path


def started(program: str, checkout: Path, cache: bool = True) -> subprocess.Popen:
    folder = str(checkout / "cache") if cache else ""
    settings = os.environ | {"FABJAX_CACHE": folder, "PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", program], cwd=checkout, env=settings, **pipes)


def answer(process: subprocess.Popen, request: object) -> float:
    """Send a line to a program that answers each with a number."""
    print(request, file=process.stdin, flush=True)
    return float(process.stdout.readline())
