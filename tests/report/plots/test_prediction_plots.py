import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_langevin as bl


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_fan_has_the_band_of_the_table_after_the_last_readings(ou_fit):
    table = bl.forecast(ou_fit, 2)
    [fan], [plain] = bl.plot_forecast(ou_fit, 2), bl.plot_forecast(table)
    for axis in (fan, plain):
        heights = axis.collections[0].get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == (table["lower"].min(), table["upper"].max())
    assert list(fan.lines[0].get_xydata()[-1]) == [0, ou_fit.data.x[-1]]
    assert [text.get_text() for text in fan.get_legend().texts][2:] == ["95%", "80%", "50%"]
    with pytest.raises(bl.InputError, match="drawn as it is"):
        bl.plot_forecast(table, level=0.5)


def test_the_landscape_has_the_times_between_its_wells():
    model = bl.Model("c + a*x - x^3", "Q")
    fit = bl.fit(model, bl.simulate(model, {"a": 1, "c": 0.1, "Q": 0.4}, 30_000, 0.003, seed=1))
    left, _, right = bl.fixed_points(fit)["x"]
    texts = [text.get_text() for text in bl.plot_landscape(fit)[1].texts if text.get_text()]
    shown = [[float(n.strip("()")) for n in text.replace("to", "").split()] for text in texts]
    expected = [bl.passage_time(fit, left, right), bl.passage_time(fit, right, left)]
    np.testing.assert_allclose(shown, expected, rtol=0.005)
