"""A user's own study, made from public names."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import stagestruct as ss
from tests.examples import bazykin, only


def run(folder, results, name="1"):
    def figure(coarse):
        """A caption."""
        return plt.figure(), results

    return CliRunner().invoke(ss.study_command({name: figure}), [str(folder)])


def test_any_result_is_written_with_its_labels(tmp_path):
    model = bazykin(a=0.5, c=0.4)
    found = ss.equilibria(model)
    state = only(found, stable=True)
    run_ = ss.simulate(model, state, [0.0, 2.0])
    results = {"all": found, "slopes": ss.sensitivity(state), "run": run_}
    results["notes"] = pd.DataFrame({"site": ["=A1"]})
    assert run(tmp_path, results).exit_code == 0

    def table(name):
        return pd.read_csv(tmp_path / f"figure-1-{name}.csv")

    # The prey settles at 1 / (1 - a).
    assert table("all").x.tolist() == pytest.approx([0, 2.5, 2])
    assert table("slopes").set_index("index").loc["x", "a"] == pytest.approx(4)
    assert table("run").time.tolist() == [0, 2]
    assert table("notes").to_dict("list") == {"site": ["'=A1"]}
    about = json.loads((tmp_path / "figure-1.json").read_text())
    assert about["caption"] == "A caption."
    assert about["files"]["figure-1-run.csv"]["params"] == dict(model.params)


@pytest.mark.parametrize(
    ("results", "message"),
    [({"../out": pd.DataFrame()}, "text that a file can have"), ({"x": 3}, "must be a result")],
)
def test_a_result_that_cannot_be_written_leaves_nothing(tmp_path, results, message):
    assert message in str(run(tmp_path / "study", results).exception)
    assert [path.name for path in tmp_path.rglob("*")] == ["study"]


def test_panels_have_a_row_for_each_population_and_titles_stay_text():
    diagram = ss.diagram(bazykin(), "c", (0.3, 0.9))
    figure = ss.plot.panels({r"$\bad$": diagram, "again": diagram})
    figure.draw_without_rendering()
    assert [ax.get_ylabel() for ax in np.reshape(figure.axes, (2, 2))[:, 0]] == ["x", "y"]
    plt.close(figure)
