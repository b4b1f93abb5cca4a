"""The folder that a run, a sweep or a study writes its results in."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from emulation.report.files import FIGURES, earlier_figures
from qosd.base.errors import UserError


def make_folder(out: Path) -> None:
    if os.path.lexists(out) and not out.is_dir():
        raise UserError(f"{out}: this is a file; the results need a folder")
    for missing in reversed([each for each in (out, *out.parents) if not each.exists()]):
        missing.mkdir(exist_ok=True)
        give_to_caller(missing)


def check_replaceable(files: Sequence[Path], file_format: str, what: str) -> None:
    """Refuses to overwrite any of the files, unless the first is JSON in `file_format`, and so ours."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if json.loads(files[0].read_bytes())["format"] == file_format:
            return
    check_absent(files, what)


def check_absent(files: Iterable[Path], what: str) -> None:
    for path in files:
        if os.path.lexists(path):
            raise UserError(
                f"{path} is not from an earlier {what}, and would be overwritten; choose another folder"
            )


def give_to_caller(path: Path) -> None:
    """Under sudo, the results belong to the user who ran it."""
    with contextlib.suppress(KeyError, ValueError, PermissionError):
        user, group = int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"])
        os.chown(path, user, group, follow_symlinks=False)


@contextlib.contextmanager
def staged(out: Path, obsolete: Iterable[Path] = ()) -> Iterator[Path]:
    """Yields a folder whose files move to `out` at the end, so a failed run leaves an earlier one whole."""
    figures = out / FIGURES
    if not earlier_figures(out) and not (figures.is_dir() and not any(figures.iterdir())):
        check_absent([figures], "report")
    with tempfile.TemporaryDirectory(prefix=".running-", dir=out) as folder:
        yield Path(folder)
        for file in (*obsolete, *earlier_figures(out)):
            file.unlink(missing_ok=True)
        for file in sorted(Path(folder).rglob("*")):
            target = out / file.relative_to(folder)
            if file.is_dir():
                make_folder(target)
                continue
            if target.parent == figures and os.path.lexists(target):  # The user put it there.
                target.replace(target.with_name(f"{target.name}~"))
            give_to_caller(file)
            file.replace(target)
