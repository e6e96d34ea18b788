"""A model that no cache has seen, beside release 0.1.0: `python benchmarks/first_call.py`.

Each figure comes from a fresh process. Name parts to run only those: first, command, warm.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from release import ROOT, first_release, run
from timing import wall_time

_FOUR = "equilibria", "sensitivity", "thresholds", "sensitivity of a threshold"
# Seconds of repeated calls after which the engine has compiled all that it will.
_WARMING = 70
_PLANES = {
    "diamond": {"R_max": (0, 0.6), "q_C": (0, 1)},
    "type 3 pentagon": {"R_tot": (0, 20), "m_TC": (0.01, 0.3)},
    "lake": {"F": (0, 0.08), "Z_max": (0.5, 6)},
}


def _calls(name: str) -> dict[str, Callable[[], Any]]:
    import numpy as np

    import diamond
    import pentagon
    import stagestruct as ss

    sys.path.append(str(ROOT / "tests"))
    from examples import lake

    makers = (lambda: diamond.stage_structured(q_C=0.3)), (lambda: pentagon.web("type3")), lake
    plane, found = _PLANES[name], dict[str, Any]()
    along = next(iter(plane.items()))

    def equilibria() -> None:
        # Building the model is part of the first call.
        model = found["model"] = (
            found.get("model") or dict(zip(_PLANES, makers, strict=True))[name]()
        )
        found["states"] = ss.equilibria(model)

    def simulate() -> None:
        table = found["model"].to_frame()
        start = dict.fromkeys(table.index[~table.role.isin(["parameter", "derived"])], 0.01)
        ss.simulate(found["model"], start, np.linspace(0, 1000, 1001))

    def thresholds() -> None:
        every = ss.thresholds(found["model"], *along)
        found["fold"] = next((t for t in every if t.kind == "fold"), every[-1])

    def grid(count: int) -> dict[str, Any]:
        return {n: np.linspace(low + 1e-3, high, count) for n, (low, high) in plane.items()}

    return {
        "equilibria": equilibria,
        "sensitivity": lambda: ss.sensitivity(found["states"][-1]),
        "simulate": simulate,
        "attractors": lambda: ss.attractors(found["model"]),
        "thresholds": thresholds,
        "sensitivity of a threshold": lambda: ss.sensitivity(found["fold"]),
        "boundaries": lambda: ss.boundaries(found["model"], plane),
        "scan, 500 by 500": lambda: ss.scan(found["model"], grid(500)),
        "map, 65 by 65": lambda: ss.regime_map(found["model"], grid(65)),
    }


def _child(name: str, what: str) -> None:
    start = time.perf_counter()
    calls = _calls(name)
    times = {"imports": time.perf_counter() - start}
    seven = list(calls)[:7]
    if what != "warm":
        times |= {call: wall_time(calls[call]) for call in (_FOUR if what == "four" else seven)}
    else:
        while time.perf_counter() - start < _WARMING:
            for call in seven:
                for _ in range(1 if call == "boundaries" else 10):
                    calls[call]()
        times = {c: wall_time(calls[c], 100 if c in seven[:6] else 5) for c in calls}
    print(json.dumps(times))


def _report(what: str, old: float, new: float) -> None:
    print(f"  {what}: {new:.3g} s, against {old:.3g} s: {old / new:.2f} times as fast", flush=True)


def _compare(release: Path, name: str, what: str) -> None:
    old, new = (json.loads(run(tree, __file__, "child", name, what)) for tree in (release, ROOT))
    print(f"{name}, {what}:")
    for call in old:
        _report(call, old[call], new[call])
    if what != "warm":
        _report("all, without imports", *(sum(t.values()) - t["imports"] for t in (old, new)))


def main(parts: list[str]) -> None:
    with first_release() as release:
        for name in _PLANES if "first" in parts else ():
            _compare(release, name, "four")
            _compare(release, name, "seven")
        if "command" in parts:
            words = "map", "diamond", "R_max=0:0.6", "q_C=0:1"
            times = [
                wall_time(
                    lambda t=tree, m=module: run(t, "-c", f"from {m} import main; main()", *words)
                )
                for tree, module in (
                    (release, "stagestruct.cli.main"),
                    (ROOT, "_stagestruct_launcher"),
                )
            ]
            _report("the README's first command", *times)
        for name in _PLANES if "warm" in parts else ():
            _compare(release, name, "warm")


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        _child(*sys.argv[2:])
    else:
        main(sys.argv[1:] or ["first", "command", "warm"])
