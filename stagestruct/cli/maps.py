"""The command that maps regimes."""

from pathlib import Path
from typing import Any

import click

import stagestruct as ss
from stagestruct.cli.command import command, pair_option, quiet_option
from stagestruct.cli.files import netcdf, picture, picture_and_data, write_all
from stagestruct.cli.models import Request


@command("map")
@click.option("--boundaries", is_flag=True, help="Add the exact thresholds of stable equilibria.")
@click.option("--cycles", is_flag=True, help="Add the thresholds of stable cycles as well.")
@pair_option(".nc")
@quiet_option
def regime_map(
    request: Request, boundaries: bool, cycles: bool, output: Path | None, quiet: bool
) -> None:
    """Map what can persist where.

    Writes MODEL.png and MODEL.nc. An axis with no count has 129 values.

    \b
    Examples:
      stagestruct map diamond R_max=0:0.6 q_C=0:1
      stagestruct map pentagon R_tot=0:20:257 m_TC=0.01:0.3 response=type3
      stagestruct map web.py K=0.1:10:log m=0:1 --boundaries -o figure.pdf
    """
    request.require_axes(1, 2, "map needs one or two ranges, as in R_max=0:0.6 q_C=0:1")
    if boundaries or cycles:
        request.require_axes(2, 2, "boundaries need two ranges")
    image, data = picture_and_data(output, request.name, ".nc")
    result = ss.regime_map(request.model, request.grid, progress=not quiet)
    curves = None
    if boundaries or cycles:
        curves = ss.boundaries(request.model, request.ranges, cycles=cycles, progress=not quiet)

    def draw(ax: Any) -> None:
        ss.plot.regime_map(result, ax)
        if curves is not None:
            ss.plot.boundaries(curves, ax)

    size = 7.0, 5.6 if len(request.axes) == 2 else 2.0
    write_all({image: picture(draw, size), data: netcdf(result)})
