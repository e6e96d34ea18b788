"""Running AUTO-07p, for comparison. It needs AUTO's object files and gfortran.

with Program(baselines.PENTAGON_FORTRAN, ["PS", "PL", "C", "TC"], params) as auto:
    run = auto.run(start, ["R_tot"], UZSTOP={"R_tot": 2.0})
    hopf = next(point for point in run.special if point.kind == "HB")
    cycles = auto.run(hopf, ["R_tot", "PERIOD"], IPS=2, UZSTOP={"R_tot": 2.0})
"""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

_LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
_KINDS = {1: "BP", 2: "LP", 3: "HB", 4: "", 5: "LP", 6: "BP", 7: "PD", 8: "TR", 9: "EP"}
_KINDS |= {-4: "UZ", -9: "MX"}
# AUTO keeps parameters 11 to 14 for itself.
_PERIOD, _FIRST_PARAMETER = 11, 15
# IID=0 turns off the diagnostics, whose writing would be most of the time.
_CONSTANTS = {
    "IPS": 1, "ILP": 1, "ISP": 2, "ISW": 1, "NTST": 40, "NCOL": 4, "IAD": 3, "IPLT": 0, "JAC": 0,
    "NMX": 2000, "NPR": 10**6, "MXBF": 0, "IID": 0, "ITMX": 8, "ITNW": 7, "NWTN": 3,
    "EPSL": 1e-7, "EPSU": 1e-7, "EPSS": 1e-5, "DS": 1e-3, "DSMIN": 1e-9, "DSMAX": 1e-2, "IADS": 1,
}  # fmt: skip
_SOURCE = """\
subroutine func(ndim_, u_, icp_, par_, ijac_, f_, dfdu_, dfdp_)
implicit double precision (a-z)
integer :: ndim_, icp_(*), ijac_
double precision :: u_(ndim_), par_(*), f_(ndim_), dfdu_(ndim_, *), dfdp_(ndim_, *)
{body}
end
"""
_UNUSED = ("stpnt", "bcnd", "icnd", "fopt", "pvls")


def is_installed() -> bool:
    return (_LIBRARY / "main.o").exists() and shutil.which("gfortran") is not None


@dataclass(frozen=True)
class Special:
    """A labelled point. `kind` is AUTO's: BP, LP, HB, PD, TR, UZ, EP, or MX for a failure."""

    kind: str
    values: dict[str, float]
    label: int
    solutions: bytes = field(repr=False)


@dataclass(frozen=True)
class Run:
    """`values` holds, at each step, the free parameters and the variables (a cycle's maxima)."""

    values: dict[str, np.ndarray]
    stable: np.ndarray
    special: list[Special]
    seconds: float
    cpu_seconds: float

    @property
    def steps(self) -> int:
        return len(self.stable)


class Program:
    """Compiled equations. Use as a context.

    `equations` are Fortran statements that set `d_x` for each variable `x`. They use variables
    and parameters by name, in any letter case; every name is of double precision.
    """

    def __init__(
        self, equations: str, variables: Sequence[str], params: Mapping[str, float]
    ) -> None:
        self.variables, self.params = list(variables), dict(params)
        self._numbers = {name: k for k, name in enumerate(params, _FIRST_PARAMETER)}
        lines = [f"{name} = par_({k})" for name, k in self._numbers.items()]
        lines += [f"{name} = u_({k})" for k, name in enumerate(variables, 1)]
        lines += [equations, *(f"f_({k}) = d_{name}" for k, name in enumerate(variables, 1))]
        self._numbers["PERIOD"] = _PERIOD
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = Path(self._temporary.name)
        unused = "".join(f"subroutine {name}\nend\n" for name in _UNUSED)
        (self._folder / "model.f90").write_text(_SOURCE.format(body="\n".join(lines)) + unused)
        flags = ["-O2", "-fopenmp", "-ffree-line-length-none", "-o", "model"]
        objects = map(str, _LIBRARY.glob("*.o"))
        self.compile_seconds = self._call(["gfortran", *flags, "model.f90", *objects])[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._temporary.cleanup()

    def run(
        self,
        start: Mapping[str, float] | Special,
        free: Sequence[str],
        params: Mapping[str, float] | None = None,
        **constants: Any,
    ) -> Run:
        """Continue in the `free` parameters, on one core, with AUTO's constants.

        `start` is an equilibrium at `params`, or a point of an earlier run. `UZR` and `UZSTOP`
        take parameters by name.
        """
        for name in ("UZR", "UZSTOP"):
            given = constants.get(name, {}).items()
            constants[name] = {self._numbers[k]: np.asarray(v).tolist() for k, v in given}
        own: dict[str, Any] = {"NDIM": len(self.variables), "NPAR": max(self._numbers.values())}
        own["ICP"] = [self._numbers[name] for name in free]
        if isinstance(start, Special):
            (self._folder / "fort.3").write_bytes(start.solutions)
            own["IRS"] = start.label
        else:
            values = self.params | dict(params or {})
            own["IRS"] = 0
            own["U"] = {k: float(start[name]) for k, name in enumerate(self.variables, 1)}
            own["PAR"] = {self._numbers[name]: float(value) for name, value in values.items()}
        lines = [f"{name} = {value}\n" for name, value in (_CONSTANTS | own | constants).items()]
        (self._folder / "fort.2").write_text("".join(lines))
        (self._folder / "fort.7").unlink(missing_ok=True)
        return self._read(free, *self._call([str(self._folder / "model")]))

    def _call(self, command: list[str]) -> tuple[float, float]:
        before, start = os.times(), time.perf_counter()
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        done = subprocess.run(
            command, cwd=self._folder, env=environment, capture_output=True, text=True, check=False
        )
        seconds, after = time.perf_counter() - start, os.times()
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
        return seconds, sum(after[2:4]) - sum(before[2:4])

    def _read(self, free: Sequence[str], seconds: float, cpu_seconds: float) -> Run:
        lines = map(str.split, (self._folder / "fort.7").read_text().splitlines())
        table = np.array([words for words in lines if words and words[0] != "0"], float)
        # Branch, step, kind and label; then the first parameter, a norm, at most six variables,
        # and the other parameters.
        names = [free[0], "norm", *self.variables[:6], *free[1:]]
        values = dict(zip(names, table[:, 4:].T, strict=False))
        solutions = (self._folder / "fort.8").read_bytes()
        special = [
            Special(kind, {n: float(v[k]) for n, v in values.items()}, int(table[k, 3]), solutions)
            for k in np.flatnonzero(table[:, 2])
            if (kind := _KINDS.get(int(np.fmod(table[k, 2], 10))))
        ]
        return Run(values, table[:, 1] < 0, special, seconds, cpu_seconds)
