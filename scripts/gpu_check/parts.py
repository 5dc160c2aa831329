"""Running a part in a process of its own: a GPU's errors outlast the call that caused them."""

import multiprocessing
import os
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Literal

import psutil


@dataclass(frozen=True)
class Bench:
    device: str
    scratch: Path

    @property
    def miniature(self) -> bool:
        return self.device == "cpu"

    @property
    def log(self) -> Path:
        """Takes the progress bars and warnings, which would bury the table."""
        return self.scratch / "log.txt"

    def last_words(self) -> list[str]:
        return self.log.read_text(errors="replace").splitlines()[-20:] if self.log.exists() else []


@dataclass(frozen=True)
class Outcome:
    status: Literal["passed", "failed", "not run"]
    summary: str
    figures: dict[str, Any] = field(default_factory=dict)


Part = Callable[[Bench], Outcome]


def judged(summary: str, figures: dict[str, Any], faults: dict[str, Any]) -> Outcome:
    """`faults` maps the description of each possible fault to whether it occurred."""
    found = [fault for fault, occurred in faults.items() if occurred]
    return Outcome("failed" if found else "passed", "; ".join([*found, summary]), figures)


def _answer(part: Part, bench: Bench, pipe: Connection) -> None:
    with open(bench.log, "ab") as log:
        os.dup2(log.fileno(), 2)
    try:
        outcome = part(bench)
    except ModuleNotFoundError as error:
        outcome = Outcome("not run", f"needs {error.name}; see check_gpu.sh --fetch")
    except Exception as error:
        summary = f"{type(error).__name__}: {error}".splitlines()[0]
        outcome = Outcome("failed", summary, {"traceback": traceback.format_exc()})
    pipe.send(outcome)


def apart(part: Part, bench: Bench, limit: float) -> Outcome:
    """On a CPU this forks, so the caller must not have started torch's threads."""
    if limit <= 0:
        return Outcome("not run", "no time was left; see --only and --patience")
    context: Any = multiprocessing.get_context("fork" if bench.miniature else "spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(part, bench, theirs))
    process.start()
    theirs.close()
    try:
        if not ours.poll(limit):
            return Outcome("failed", f"stopped after {limit:.0f} s; see --patience")
        outcome: Outcome = ours.recv()
        return outcome
    except EOFError:
        process.join()
        status = process.exitcode
        return Outcome("failed", f"its process ended with status {status}", {"status": status})
    finally:
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children(True) if process.is_alive() else ():
                child.kill()
        process.kill()
        process.join()
