"""The output folder: who may write to it, what a run resumes from, and publishing the result.

Work stays in a hidden subfolder until it is complete, so an earlier result survives until its
replacement is ready. config.json moves in last, and without it nothing loads the folder.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xxhash
from filelock import FileLock, Timeout

from gptq2d_quant.console import some
from gptq2d_quant.errors import UserError
from gptq2d_quant.files import check_version, read_json, write_json

VERSION = 1
WORK = ".gptq2d-work"
REPORT = "report.json"
# What a run did if the release that began it did not have the setting.
ADDED_SETTINGS: dict[str, Any] = {"balance": False}
_DESCRIPTIONS = {
    "weights": "the model's weights",
    "config": "the model's config",
    "data": "the calibration data",
    "sketches": "the stored sketches",
}


def refuse_differences(folder: Path, earlier: dict[str, Any], now: dict[str, Any]) -> None:
    """Compare the entries of `now` with the run that `folder` holds."""
    earlier = ADDED_SETTINGS | earlier
    changed = [key for key in now if earlier.get(key) != now[key]]
    if changed:
        details = (
            _DESCRIPTIONS.get(key) or f"{key} ({earlier.get(key)} then, {now[key]} now)"
            for key in changed
        )
        raise UserError(
            f"{folder} holds a run that differs in {some(details)}; use another folder, or "
            "--overwrite to start again"
        )


def refuse_unsuitable(folder: Path, model_folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"the output {folder} is a file, not a folder")
    if folder.resolve() == model_folder.resolve():
        raise UserError(f"the output folder {folder} is the source model; choose another")


def refuse_strangers(folder: Path, strangers: list[str]) -> None:
    if strangers:
        raise UserError(
            f"{folder} holds files that this tool did not write ({some(sorted(strangers))}); "
            "choose an empty or new folder"
        )


def visible_files(folder: Path) -> list[str]:
    """The files under `folder`, work folders aside."""
    tops = [path for path in folder.glob("*") if not path.name.startswith(WORK)]
    paths = [*tops, *(inner for top in tops for inner in top.rglob("*"))]
    return sorted(path.relative_to(folder).as_posix() for path in paths if not path.is_dir())


class WorkFolder:
    """One run's unfinished work, tied to the settings, data and weights that it was begun with."""

    def __init__(self, output: Path, name: str = WORK, work_dir: str | None = None) -> None:
        self.output, self.path = output, output / name
        self.scratch = self.path / "scratch"  # large, and can always be made again
        if work_dir:
            tag = xxhash.xxh3_64_hexdigest(str(self.path.resolve()).encode())
            self.scratch = Path(work_dir) / f"gptq2d-{tag}"
        self._record = self.path / "run.json"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Lock the folder. If no work is begun, or all is finished, leave no trace."""
        existed = self.output.exists()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / "lock", timeout=0).acquire()
        except Timeout as error:
            raise UserError(f"another run is writing to {self.output}") from error
        except OSError as error:
            raise UserError(f"cannot write to {self.output}: {error.strerror}") from error
        with lock:
            try:
                yield
            finally:
                if not self._record.exists():
                    for path in (self.scratch, self.path):
                        shutil.rmtree(path, ignore_errors=True)
                    if not existed:
                        with suppress(OSError):
                            self.output.rmdir()

    def record(self) -> dict[str, Any] | None:
        if not self._record.exists():
            return None
        record = read_json(self._record)
        check_version(record, VERSION, self._record)
        return record

    def begin(self, run: dict[str, Any], restart: bool) -> None:
        if restart or not self._record.exists():
            self.end()
            shutil.rmtree(self.scratch, ignore_errors=True)
            for path in self.path.iterdir():
                if path.name != "lock":
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
            write_json(self._record, {"version": VERSION, "run": run})

    def states(self) -> Path:
        """Named after the run, since a rank on another machine may hold an earlier run's."""
        return self.scratch / xxhash.xxh3_64_hexdigest(self._record.read_bytes())

    def end(self) -> None:
        self._record.unlink(missing_ok=True)


class OutputFolder(WorkFolder):
    """The work folder of a checkpoint."""

    @property
    def staged(self) -> Path:
        return self.path / "staged"

    @property
    def publishing(self) -> bool:
        """Whether only the final moves are left."""
        return self._record.exists() and (self.path / "moves.json").exists()

    def report(self) -> dict[str, Any] | None:
        """The report of a run that finished here."""
        with suppress(UserError):
            report = read_json(self.output / REPORT)
            if "run" in report and "files" in report:
                return report
        return None

    def earlier_run(self) -> dict[str, Any] | None:
        """The run that is under way here or, if none is, the one that finished."""
        record = self.record() or self.report()
        if record:
            check_version(record, VERSION, self.output / REPORT)
        return record["run"] if record else None

    def check_whole(self) -> None:
        files = (self.report() or {}).get("files", [])
        needed = (name for name in files if name == "config.json" or ".safetensors" in name)
        if lost := [name for name in needed if not (self.output / name).exists()]:
            raise UserError(f"{self.output} has lost {some(lost)}; --overwrite makes it again")

    def check_ours(self) -> None:
        ours = set((self.report() or {}).get("files", []))
        refuse_strangers(
            self.output, [name for name in visible_files(self.output) if name not in ours]
        )

    def publish(self) -> None:
        """Move the staged files in. Safe to repeat after a kill at any point."""
        moves = self.path / "moves.json"
        if not moves.exists():
            old = set((self.report() or {}).get("files", [])) & set(visible_files(self.output))
            write_json(moves, {"obsolete": sorted(old - set(visible_files(self.staged)))})
        if (self.staged / "config.json").exists():
            for name in ["config.json", *read_json(moves)["obsolete"]]:
                (self.output / name).unlink(missing_ok=True)
        for name in sorted(visible_files(self.staged), key=lambda name: name == "config.json"):
            (self.output / name).parent.mkdir(exist_ok=True)
            (self.staged / name).replace(self.output / name)
        self.end()
