"""Writing results whole or not at all."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

Writer = Callable[[Path], Any]
PICTURES = (".png", ".pdf", ".svg")


def writable(path: Path, suffixes: tuple[str, ...]) -> Path:
    """Raise before a long run, rather than after it, if its result could not be saved."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"the name {path} must end in {' or '.join(suffixes)}.")
    target = path.resolve()
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"cannot write {path}: it is a folder, or read-only.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}.") from error
    return path


def picture_and_data(output: Path | None, stem: str, suffix: str) -> tuple[Path, Path]:
    """The two files of a command. `output` is a name for both, or either one, or their folder."""
    path = Path(stem) if output is None else output / stem if output.is_dir() else output
    given = path.suffix.lower()
    base = path.with_suffix("") if given in (*PICTURES, suffix) else path
    picture = path if given in PICTURES else Path(f"{base}.png")
    return writable(picture, PICTURES), writable(Path(f"{base}{suffix}"), (suffix,))


def write_all(writers: Mapping[Path, Writer]) -> None:
    """Write every file beside its place first, so that a failure replaces none of them."""
    drafts: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            target = path.resolve()
            draft = drafts[target] = target.with_name(f".{secrets.token_hex(6)}{path.suffix}")
            try:
                write(draft)
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
            except OSError as error:
                raise OSError(f"cannot write {path}: {error.strerror or error}.") from error
        for target, draft in drafts.items():
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    if writers:
        click.echo(f"Wrote {' and '.join(map(str, writers))}", err=True)


def picture(draw: Callable[..., Any], size: tuple[float, float], panels: int = 1) -> Writer:
    """A writer of the figure that `draw(*axes)` fills. It needs no display."""
    from matplotlib.figure import Figure  # Slow to import.

    def write(path: Path) -> None:
        figure = Figure(figsize=size, layout="constrained")
        axes = figure.subplots(panels, squeeze=False)[:, 0]
        draw(*axes)
        # Legends hang outside the layout, so that a long one cannot squeeze the plot.
        legends = [legend for ax in axes if (legend := ax.get_legend())]
        for legend in legends:
            legend.set_in_layout(False)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        for legend in legends:
            legend.set_in_layout(True)
        figure.savefig(path, dpi=150, bbox_inches="tight")

    return write


def netcdf(dataset: Any) -> Writer:
    # Made in memory, since HDF5 does not recover from a full disk.
    return lambda path: path.write_bytes(dataset.to_netcdf(engine="h5netcdf"))
