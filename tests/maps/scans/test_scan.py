import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

import diamond
import pentagon
import stagestruct as ss

MODEL = diamond.stage_structured()
AXES = {"R_max": np.linspace(0.002, 0.6, 67), "q_C": np.linspace(0, 1, 50)}
NAMES = ["q_C", "R_max"]
RANGES = {"R_max": (0.01, 0.6), "q_C": (0, 1), "m_C": (0.005, 0.05), "z": (0.002, 0.2)}


@pytest.fixture(scope="module")
def grid():
    return ss.scan(MODEL, AXES, NAMES)


def assert_as_alone(model, result, count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        here = result.isel({dim: rng.integers(n) for dim, n in result.resolved.sizes.items()})
        empty = here.biomass.isnull().all("variable").values
        assert not here.stable[empty].any()
        here = here.isel(equilibrium=~empty)
        params = {name: float(here[name]) for name in model.params if name in here.coords}
        alone = ss.equilibria(model.replace(**params))
        assert list(here.community.values) == ["+".join(e.community) or "none" for e in alone]
        assert list(here.stable.values) == [e.eigenvalues[0].real < 0 for e in alone]
        x = [[e[name] for name in model.variables] for e in alone]
        np.testing.assert_allclose(here.biomass, x, rtol=1e-9)
        if "sensitivity" in here:
            names = list(here.parameter.values)
            slopes = [ss.sensitivity(e, names).loc[list(model.variables)] for e in alone]
            np.testing.assert_allclose(here.sensitivity, slopes, rtol=1e-7, atol=1e-11)


def test_a_grid_equals_single_analyses(grid):
    assert grid.sensitivity.dims == ("R_max", "q_C", "equilibrium", "variable", "parameter")
    assert grid.resolved.all()
    assert_as_alone(MODEL, grid, 60)


def test_a_table_equals_single_analyses():
    result = ss.scan(MODEL, ss.sobol(RANGES, 500, log="z"), NAMES)
    assert result.biomass.dims == ("point", "equilibrium", "variable")
    assert_as_alone(MODEL, result, 60)


def test_a_closed_web_over_three_axes_equals_single_analyses():
    model = pentagon.web("type3")
    axes = {"R_tot": np.linspace(0.1, 6, 70), "m_TC": np.linspace(0.02, 0.3, 9), "m_C": [0.3, 0.5]}
    assert_as_alone(model, ss.scan(model, axes, ["R_tot"]), 30)


def test_one_producer_follows_its_closed_form(grid):
    alone = grid.isel(equilibrium=list(grid.community.values).index("P1"), q_C=7)
    supply, present = AXES["R_max"], AXES["R_max"] > 0.005
    np.testing.assert_allclose(
        alone.biomass.sel(variable="P1"), np.where(present, supply - 0.005, np.nan), rtol=1e-12
    )
    slope = alone.sensitivity.sel(variable="P1", parameter="R_max")
    np.testing.assert_allclose(slope, np.where(present, 1.0, np.nan), rtol=1e-12)


def test_slots_are_ordered_and_all_needed(grid):
    expected = ["none", "P1", "P2", "P1+C", "P2+C", "P1+P2+C", "P1+P2+C"]
    assert list(grid.community.values) == expected
    first, second = np.moveaxis(grid.biomass.sel(variable="R").values[..., -2:], -1, 0)
    both = np.isfinite(second)
    assert both.any()
    assert (first[both] < second[both]).all()


@pytest.mark.parametrize("options", [{"tile_size": 150, "threads": 3}, {"tile_size": 10**6}])
def test_tiles_and_threads_change_nothing(grid, options):
    xr.testing.assert_allclose(ss.scan(MODEL, AXES, NAMES, **options), grid, rtol=1e-9, atol=1e-12)


def test_a_table_of_a_grids_cells_equals_the_grid(grid):
    cells = grid.isel(R_max=slice(None, None, 3)).stack(point=["R_max", "q_C"])
    table = pd.DataFrame({name: cells[name].values for name in AXES})
    result = ss.scan(MODEL, table, tile_size=333)
    np.testing.assert_allclose(result.biomass, cells.biomass.transpose("point", ...), rtol=1e-9)
    np.testing.assert_array_equal(result.stable, cells.stable.transpose("point", ...))


def test_a_threshold_has_no_sensitivity():
    axes = {"R_max": [0.004, 0.005, 0.006]}
    assert ss.scan(MODEL, axes).resolved.all()
    with pytest.warns(ss.UnresolvedWarning, match="1 of 3 .* no sensitivity.* at R_max=0.005"):
        result = ss.scan(MODEL, axes, NAMES)
    assert list(result.resolved.values) == [True, False, True]
    assert result.sensitivity[1].isnull().all()
    assert result.biomass[1, 0].sel(variable="R") == pytest.approx(0.005)
    assert abs(result.sensitivity).max() == pytest.approx(1)


def island(y, p):
    # Two more equilibria, at 2 ± sqrt(depth), wherever the depth is positive.
    depth = 0.5 * (1 - ((p.a - 0.53) ** 2 + (p.b - 0.28) ** 2) / 0.018**2)
    return {"x": (0.5 - y.x) * ((y.x - 2) ** 2 - jnp.maximum(depth, -1.0))}


def test_an_island_between_the_coarse_points_is_found():
    model = ss.ode(island, ["x"], {"a": 0.0, "b": 0.0})
    values = np.linspace(0, 1, 257)
    result = ss.scan(model, {"a": values, "b": values})
    depth = 0.5 * (1 - ((values[:, None] - 0.53) ** 2 + (values - 0.28) ** 2) / 0.018**2)
    assert (depth > 0).any()
    assert not (depth[::16, ::16] > 0).any()
    upper = 2 + np.sqrt(np.where(depth > 0, depth, np.nan))
    np.testing.assert_allclose(result.biomass[..., -1, 0], upper, rtol=1e-9)


def test_a_parameter_may_be_unused():
    model = ss.ode(lambda y, p: {"x": y.x * (2 - y.x)}, ["x"], {"a": 0.0})
    result = ss.scan(model, {"a": [1.0]}, "a")
    np.testing.assert_allclose(result.biomass.values.ravel(), [0, 2])
    assert not result.sensitivity.any()


def test_attractors_equal_the_regime_maps():
    axes = {"R_max": [0.05, 0.2, 0.3], "q_C": [0.1, 0.3, 0.5, 0.8]}
    expected = ss.regime_map(MODEL, axes).attractors
    assert expected.sel(kind="oscillation").any()
    result = ss.scan(MODEL, axes, attractors=True, tile_size=5)
    np.testing.assert_array_equal(result.attractor_community, expected.community)
    np.testing.assert_array_equal(result.attractors, expected)
    table = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    counts = ss.scan(MODEL, table, attractors=True).attractors
    np.testing.assert_array_equal(counts.values.reshape(expected.shape), expected)


def test_labels_and_the_index_are_carried_along():
    table = pd.DataFrame({"site": ["=1+1", None], "R_max": [0.2, 0.4]}, index=[7, 3])
    result = ss.scan(MODEL, table)
    assert list(result.site.values) == ["=1+1", ""]
    assert result.biomass.sel(point=3, variable="R")[0] == pytest.approx(0.4)
    table.loc[7, "R_max"] = 0.5
    assert result.R_max[0] == 0.2


def test_an_index_that_is_a_parameter_is_scanned():
    table = pd.DataFrame({"R_max": [0.2, 0.4], "q_C": [0.1, 0.2]})
    xr.testing.assert_equal(ss.scan(MODEL, table.set_index("R_max")), ss.scan(MODEL, table))


def test_other_numbers_are_carried_with_a_warning():
    with pytest.warns(UserWarning, match="'replicate' holds numbers but is no parameter") as seen:
        result = ss.scan(MODEL, pd.DataFrame({"R_max": [0.2], "replicate": [4]}))
    assert seen[0].filename == __file__
    assert result.replicate[0] == 4


@pytest.mark.parametrize(
    ("columns", "error", "message"),
    [
        ({"Rmax": [0.2], "q_C": [0.1]}, ValueError, "Did you mean 'R_max'"),
        ({"R_mx": ["0,2"], "q_C": [0.1]}, ValueError, "Did you mean 'R_max'"),
        ({"Q_c ": ["high"], "R_max": [0.1]}, ValueError, "Did you mean 'q_C'"),
        ({"q_C": [0.1, 0.2, 1.2, 1.3]}, ValueError, r"row 2: q_C must lie in \[0, 1\]; got 1.2"),
        ({"q_C": [0.1, np.nan]}, ValueError, "row 1: q_C must be finite"),
        ({"q_C": [0.1, "half"]}, TypeError, "row 1: q_C must be a number; got 'half'"),
        ({"q_C": [True]}, TypeError, "row 0: q_C must be a number"),
        ({"q_C": []}, ValueError, "no rows"),
        ({"lake": ["a"]}, ValueError, "no column of the table is a parameter"),
        ({"q_C": [0.1], "stable": ["a"]}, ValueError, "called 'stable'"),
        ({0: [0.1]}, TypeError, "name of a column"),
    ],
)
def test_a_bad_table_is_refused(columns, error, message):
    with pytest.raises(error, match=message):
        ss.scan(MODEL, pd.DataFrame(columns))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"points": [0.1]}, TypeError, "dict of axes"),
        ({"points": pd.DataFrame([[0.1, 0.2]], columns=["z", "z"])}, ValueError, "named twice"),
        ({"sensitivities": ["qC"]}, ValueError, "Did you mean 'q_C'"),
        ({"sensitivities": ["z", "z"]}, ValueError, "named twice"),
        ({"tile_size": 0}, ValueError, "tile_size"),
        ({"threads": 0}, ValueError, "threads"),
        ({"client": "cluster"}, TypeError, "Client"),
        ({"points": dict.fromkeys("lTz", np.linspace(0.1, 0.2, 10**4))}, ValueError, "store="),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        ss.scan(MODEL, **({"points": AXES} | arguments))


def test_a_result_survives_netcdf(tmp_path):
    result = ss.scan(MODEL, pd.DataFrame({"R_max": [0.2, 0.4], "site": ["Å", "b"]}), NAMES)
    result.to_netcdf(tmp_path / "scan.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "scan.nc"), result)


def test_sobol_points_fill_linear_and_logarithmic_ranges():
    table = ss.sobol({"a": (-1, 3), "b": (1e-4, 1)}, 256, log="b")
    unit = np.c_[(table.a + 1) / 4, np.log10(table.b) / 4 + 1]
    assert (np.histogram2d(*unit.T, bins=16, range=[(0, 1)] * 2)[0] == 1).all()
    assert qmc.discrepancy(unit) < qmc.discrepancy(np.random.default_rng(0).random((256, 2))) / 10


def test_a_sobol_sample_is_repeatable_and_can_grow():
    pd.testing.assert_frame_equal(ss.sobol(RANGES, 1), ss.sobol(RANGES, 100)[:1])
    pd.testing.assert_frame_equal(ss.sobol(RANGES, 37), ss.sobol(RANGES, 100)[:37])
    assert not ss.sobol(RANGES, 8, seed=1).equals(ss.sobol(RANGES, 8))


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"a": (1, 0)}, {}, "must rise"),
        ({"a": (0, np.inf)}, {}, "finite"),
        ({"a": (0, 1)}, {"log": "a"}, "must be positive"),
        ({"rate": (1, 2)}, {"log": ["Rate"]}, "Did you mean 'rate'"),
        ({"a": (0, 1)}, {"count": 0}, "count"),
    ],
)
def test_bad_ranges_are_refused(ranges, options, message):
    with pytest.raises(ValueError, match=message):
        ss.sobol(ranges, **({"count": 4} | options))
