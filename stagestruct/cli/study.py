"""The command that writes a study's figures into a folder. The pentagon uses it too."""

import json
import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import stagestruct as ss

_FORMAT_VERSION = 1
Maker = Callable[[bool], tuple[Figure, dict[str, Any]]]


def command(figures: Mapping[str, Maker]) -> click.Command:
    """The command for these figures, which are named as in the thesis."""
    listed = "\n".join(f"{name:8}{_caption(make)}" for name, make in figures.items())

    @click.command(epilog=f"\b\n{listed}", context_settings={"help_option_names": ["-h", "--help"]})
    @click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
    @click.argument("names", nargs=-1, metavar="[FIGURE]...", type=click.Choice(list(figures)))
    @click.option("--coarse", is_flag=True, help="A quick look: few cells, no branches of cycles.")
    def main(folder: Path, names: tuple[str, ...], coarse: bool) -> None:
        """Recompute figures of the thesis, by default all, into FOLDER, each with its data."""
        plt.switch_backend("Agg")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name in dict.fromkeys(names or figures):
                _write(folder, f"figure-{name}", figures[name], coarse)
                click.echo(f"Wrote {folder / f'figure-{name}.png'} and its data", err=True)
        except OSError as error:
            why = error.strerror or error
            raise click.ClickException(f"cannot write into {folder}: {why}.") from error

    return main


def _caption(make: Maker) -> str:
    return (make.__doc__ or "").partition("\n")[0]


def _write(folder: Path, stem: str, make: Maker, coarse: bool) -> None:
    # Made first, so that a folder that cannot be written stops the run before the long part.
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as temporary:
        drafts = Path(temporary)
        figure, results = make(coarse)
        try:
            figure.savefig(drafts / f"{stem}.png", dpi=150, bbox_inches="tight")
        finally:
            plt.close(figure)
        files: dict[str, Any] = {}
        for name, result in results.items():
            files |= _write_result(drafts, f"{stem}-{name}", result)
        about = {"format_version": _FORMAT_VERSION, "caption": _caption(make), "coarse": coarse}
        (drafts / f"{stem}.json").write_text(json.dumps(about | {"files": files}, indent=1))
        for draft in drafts.iterdir():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        for draft in list(drafts.iterdir()):
            draft.replace(folder / draft.name)


def _write_result(folder: Path, stem: str, result: Any) -> dict[str, Any]:
    """Gives what each file cannot say of itself: its parameters, and what is unresolved."""
    if isinstance(result, xr.Dataset):
        # Made in memory, since HDF5 does not recover from a full disk.
        (folder / f"{stem}.nc").write_bytes(result.to_netcdf(engine="h5netcdf"))
        return {f"{stem}.nc": {"unresolved_cells": int((~result.resolved).sum())}}
    tables, facts = {stem: result}, {}
    if not isinstance(result, pd.DataFrame):
        part = "thresholds" if isinstance(result, ss.Diagram) else "points"
        tables = {stem: result.to_frame(), f"{stem}-{part}": getattr(result, part).to_frame()}
        facts = {"params": dict(result.model.params), "unresolved": [*map(str, result.unresolved)]}
    for name, table in tables.items():
        # A file with no header at all is no table to most readers.
        headed = table if table.columns.size else pd.DataFrame(columns=["kind"])
        headed.to_csv(folder / f"{name}.csv", index=False)
    return {f"{name}.csv": facts for name in tables}
