"""The pentagon web of the lower ocean (Wollrab 2013, chapter 3)."""

from functools import cache
from typing import Any

import stagestruct as ss

# Table 3.1 of the thesis: attack rate, handling time and efficiency of each link.
_LINKS = {
    "RPS": (0.3711, 1.0, 1.0),
    "RPL": (1.1079, 0.9091, 1.0),
    "PSC": (5.875, 0.4, 0.8),
    "CTC": (1.5323, 2.0, 0.8),
    "PLTC": (1.1751, 2.0, 0.8),
}
_MORTALITIES = {"m_PS": 0.05, "m_PL": 0.05, "m_C": 0.5, "m_TC": 0.1}


def web(response: str = "type2", **params: Any) -> ss.Model:
    """Nutrient `R`, small and large algae `PS` and `PL`, ciliates `C` and copepods `TC`.

    Args:
        response: That of the copepods, `"type2"` or `"type3"`; all other links are of type 2.
            `"linear"` sets every handling time to 0.
        **params: Values in place of the published ones.
    """
    if response not in ("type2", "type3", "linear"):
        raise ValueError(f"response must be 'type2', 'type3' or 'linear'; got {response!r}.")
    if response == "linear":
        return _web("type2").replace(**({f"h_{link}": 0.0 for link in _LINKS} | params))
    return _web(response).replace(**params)


def _species(name: str, *prey: str, response: str = "type2") -> ss.Species:
    attack, handling, efficiency = ({x: f"{c}_{x}{name}" for x in prey} for c in "ahe")
    diet = ss.Diet(attack, handling=handling, efficiency=efficiency, response=response)
    return ss.Species(name, diet, mortality=f"m_{name}")


@cache
def _web(response: str) -> ss.Model:
    params = {"R_tot": 1.0} | _MORTALITIES
    units = {"biomass": "µmol N/L", "time": "day", "R_tot": "µmol N/L"}
    units |= dict.fromkeys(_MORTALITIES, "1/day")
    for link, values in _LINKS.items():
        params |= {f"{c}_{link}": value for c, value in zip("ahe", values, strict=True)}
        squared = response == "type3" and link.endswith("TC")
        units[f"a_{link}"] = "L²/(µmol N)²/day" if squared else "L/(µmol N day)"
        units[f"h_{link}"] = "day"
    return ss.web(
        ss.NutrientPool("R", total="R_tot"),
        _species("PS", "R"),
        _species("PL", "R"),
        _species("C", "PS"),
        _species("TC", "PL", "C", response=response),
        params=params,
        units=units,
    )
