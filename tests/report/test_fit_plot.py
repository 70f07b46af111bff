"""What `plot_fit` draws."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jcopt
from jcopt.report import plot_fit

X = np.array([3.0, 0, 1, 2, 4, 5])
Y = np.array([7.2, 0.8, np.nan, 5.1, 8.7, 11.2])


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def test_the_curve_and_the_residuals_are_those_of_the_fit():
    fits = jcopt.fit(lambda x, p: p[0] * x + p[1], X, [Y, Y], [1, 1], sigma=0.5)
    above, below = plot_fit(fits[1])
    line = np.polyfit(X[Y > 0], Y[Y > 0], 1)
    x, curve = above.lines[0].get_data()
    assert len(x) > 100 and (np.diff(x) > 0).all()
    np.testing.assert_allclose(curve, np.polyval(line, x), rtol=1e-6)
    np.testing.assert_allclose(below.lines[0].get_ydata(), (Y - np.polyval(line, X)) / 0.5, atol=1e-6)
    with pytest.raises(ValueError, match=r"fit\[0\]"):
        plot_fit(fits)


def test_complex_data_with_several_inputs_are_drawn_by_position():
    y = Y + 1j * X**2
    above, below = plot_fit(jcopt.fit(lambda x, p: p[0] * x[0] + 1j * p[1] * x[1], (X, X**2), y, [1, 2]))
    assert below.get_xlabel() == "datum" and len(above.collections) == 2
    np.testing.assert_allclose(np.delete(below.lines[1].get_ydata(), 2), 0, atol=1e-6)
