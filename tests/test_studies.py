"""The two studies: their named thresholds, their figures, and the command that writes them."""

import errno
import json

import baselines
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import diamond
import pentagon
import stagestruct as ss
from diamond import __main__ as diamond_command
from pentagon import __main__ as pentagon_command
from pentagon import figures as pentagon_figures


def values(named):
    return {name: found.value for name, found in named.items()}


# From AUTO-07p, refined to 40 digits, and from the reduction to one unknown.
@pytest.mark.parametrize(
    ("q_C", "expected"),
    [
        (0.5, {"I_C": 0.115, "I_P2": 23 / 75, "Co": 23 / 75, "E_P1": 0.38}),
        (0.45, {"I_C": 0.11692559, "Co": 0.2713638112, "E_P1": 0.3149660858, "I_P2": 0.343536832}),
        (0.3, {"I_C": 0.17190189, "Co": 0.209943142, "E_P1": 0.3444543855}),
        (0.0, {"Co": 0.1806790831}),
    ],
)
def test_the_diamonds_named_lines(q_C, expected):
    found = values(diamond.named_thresholds(diamond.stage_structured(q_C=q_C)))
    assert list(found) == ["I_P1", *expected]
    assert found == pytest.approx({"I_P1": 0.005} | expected, abs=5e-9)


@pytest.mark.parametrize("q_C", [0.2, 0.49, 0.525, 0.55, 0.9])
def test_Co_is_the_least_enrichment_with_an_equilibrium_of_all(q_C):
    model = diamond.stage_structured(q_C=q_C)
    least = diamond.named_thresholds(model)["Co"].value

    def coexist(R_max):
        return any(len(e.community) == 3 for e in ss.equilibria(model.replace(R_max=R_max)))

    assert coexist(1.001 * least)
    assert not any(coexist(share * least) for share in (0.6, 0.9, 0.999))


def test_a_line_above_the_range_is_left_out():
    assert list(diamond.named_thresholds(diamond.stage_structured(), up_to=0.2)) == ["I_P1", "I_C"]
    assert list(pentagon.named_thresholds(pentagon.web(m_TC=0.41))) == ["PL"]


def test_named_thresholds_refuse_another_web():
    with pytest.raises(TypeError, match="takes a diamond"):
        diamond.named_thresholds(pentagon.web())
    with pytest.raises(TypeError, match="takes a pentagon"):
        pentagon.named_thresholds(pentagon.web)


def break_even(p, link, loss):
    """The food at which a type 2 consumer just makes up for a loss rate."""
    return loss / (p[f"a_{link}"] * (p[f"e_{link}"] - loss * p[f"h_{link}"]))


def surplus_of_PL(p):
    """The square bracket of appendix A3.2."""
    uptake = p["a_RPL"] * break_even(p, "RPS", p["m_PS"])
    return p["e_RPL"] * uptake / (1 + p["h_RPL"] * uptake) - p["m_PL"]


def appendix_A3_2(p, n):
    """Equations 1, 3, 9 or 14, and 19 to 24."""
    R_PL, R_PS = break_even(p, "RPL", p["m_PL"]), break_even(p, "RPS", p["m_PS"])
    PL = break_even(p, "PLTC", p["m_TC"]) ** (1 / n)
    TC = surplus_of_PL(p) * (1 / (p["a_PLTC"] * PL ** (n - 1)) + p["h_PLTC"] * PL)
    Z = p["m_C"] + p["a_CTC"] * 0 ** (n - 1) * TC / (1 + p["a_PLTC"] * p["h_PLTC"] * PL**n)
    R_totPS = R_PS + PL + TC
    return {"PL": R_PL, "TC": R_PL + PL, "PS": R_totPS, "C": R_totPS + break_even(p, "PSC", Z)}


@pytest.mark.parametrize(("response", "n"), [("linear", 1), ("type2", 1), ("type3", 2)])
def test_the_closed_forms_of_appendix_A3_2(response, n):
    published, random = pentagon.web(response), np.random.default_rng(32)
    models = [published.replace(m_TC=m_TC) for m_TC in (0.005, 0.05, 0.1, 0.2, 0.3, 0.38)]
    for _ in range(6):
        factors = {k: random.uniform(0.75, 1) for k in published.params}
        models.append(published.replace(**{k: v * factors[k] for k, v in published.params.items()}))
    for model in models:
        found, expected = values(pentagon.named_thresholds(model)), appendix_A3_2(model.params, n)
        assert list(found) == list(expected)
        assert found == pytest.approx(expected, rel=1e-10, abs=0)


def test_small_algae_invade_soonest_at_the_mortality_of_equation_18():
    model = pentagon.web("type3")
    p, near = model.params, pentagon.named_thresholds(model)["PS"]
    m_TC = p["e_PLTC"] * surplus_of_PL(p) / (1 + 2 * p["h_PLTC"] * surplus_of_PL(p))
    slope = jax.grad(lambda m: ss.threshold(model.replace(m_TC=m), near).value)
    assert m_TC == pytest.approx(0.051847, abs=5e-7)
    assert slope(m_TC - 1e-10) < 0 < slope(m_TC + 1e-10)


def test_superior_small_algae_assemble_the_other_way():
    named = pentagon.named_thresholds(pentagon_figures.swap_algae(pentagon.web()))
    assert list(named) == ["PS", "C", "PL", "TC"]


def run(study, *arguments):
    return CliRunner().invoke(study.main, [str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def diamond_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diamond") / "new" / "figures"
    result = run(diamond_command, folder, "2", "3", "4", "--coarse")
    assert result.exit_code == 0, result.output
    return folder


def test_each_figure_comes_with_its_data(diamond_folder):
    listed = set()
    for stem in ("figure-2", "figure-3", "figure-4"):
        about = json.loads((diamond_folder / f"{stem}.json").read_text())
        assert about["coarse"] and about["format_version"] == 1
        assert plt.imread(diamond_folder / f"{stem}.png").std() > 0
        listed |= {f"{stem}.json", f"{stem}.png", *about["files"]}
    assert listed == {path.name for path in diamond_folder.iterdir()}


def test_figure_2_shows_the_classical_sequence_and_wider_coexistence(diamond_folder):
    counts = xr.load_dataset(diamond_folder / "figure-2-map.nc").attractors.sum("kind")
    classical = counts.sel(q_C=0.5)
    between = np.searchsorted([0.005, 0.115, 23 / 75, 0.38], classical.R_max)
    sequence = np.array(["none", "P1", "P1+C", "P1+P2+C", "P2+C"])
    assert classical.idxmax("community").values.tolist() == sequence[between].tolist()
    complete_shift = counts.sel(q_C=0, community="P1+P2+C")
    assert ((complete_shift > 0) == (complete_shift.R_max > 0.19)).all()


def test_the_tables_of_figure_4_hold_equilibria(diamond_folder):
    table = pd.read_csv(diamond_folder / "figure-4-R_max=0.35.csv")
    assert {"P1+C", "P2+C", "P1+P2+C"} <= set(table.community[table.stable])
    for _, row in table.iterrows():
        state = row[list(baselines.DIAMOND_VARIABLES)].to_numpy(float)
        p = baselines.DIAMOND | {"R_max": 0.35, "q_C": row.q_C}
        assert baselines.diamond_rates(state, list(p.values())) == pytest.approx([0] * 5, abs=1e-8)


def test_the_pentagons_figures_along_enrichment(tmp_path):
    result = run(pentagon_command, tmp_path, "1", "3", "5", "A3.3.1", "--coarse")
    assert result.exit_code == 0, result.output

    def thresholds(stem, kind):
        table = pd.read_csv(tmp_path / f"figure-{stem}-thresholds.csv")
        return table.R_tot[table.stable & (table.kind == kind)].tolist()

    assert thresholds("3-magnified", "hopf") == pytest.approx([0.6230072356])
    assert thresholds("5-m_TC=0.14", "fold") == pytest.approx([7.7671653236, 8.6440945919])
    assert pd.read_csv(tmp_path / "figure-A3.3.1-h_PSC=0-thresholds.csv").empty
    # The rules of Wollrab, Diehl and de Roos (2012) for chains, and for a loop of odd and even.
    signs = pd.read_csv(tmp_path / "figure-1-responses.csv", index_col="community")
    signs = signs[["R", "PS", "PL", "C", "TC"]]
    assert signs.loc["PL+TC"].tolist() == [1, 0, 0, 0, 1]
    assert signs.loc["PS+PL+C"].tolist() == [0, 0, 1, 0, 0]
    assert signs.loc["PS+PL+C+TC"].values.tolist() == [[1, 1, -1, 1, 1]] * 2


def test_a_plane_of_the_pentagon():
    figure, results = pentagon_figures.plane(pentagon.web("type3"), 1.2, 0.14, coarse=True)
    plt.close(figure)
    (line,) = (c for c in results["boundaries"].curves if c.invader == "C" and c.stable.any())
    p = dict(pentagon.web("type3").params)
    assert line["R_tot"] == pytest.approx(appendix_A3_2(p | {"m_TC": line["m_TC"]}, 2)["C"])
    counts = results["map"].attractors.sel(community="PS+PL+C+TC", kind="equilibrium")
    assert (counts == (counts.R_tot > appendix_A3_2(p | {"m_TC": counts.m_TC}, 2)["C"])).all()


def test_an_unknown_figure_or_a_bad_folder_is_refused(tmp_path):
    result = run(diamond_command, tmp_path / "out", "2", "9")
    assert result.exit_code == 2 and "'9' is not one of" in result.output
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").write_text("mine")
    result = run(pentagon_command, tmp_path / "file" / "out")
    assert result.exit_code == 1 and "cannot write into" in result.output


def test_a_failed_write_keeps_the_earlier_files(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "figure-A3.3.1.png").write_text("earlier")
    monkeypatch.setattr(pd.DataFrame, "to_csv", full_disk)
    result = run(pentagon_command, tmp_path, "A3.3.1", "--coarse")
    assert result.exit_code == 1 and "No space left" in result.output
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
