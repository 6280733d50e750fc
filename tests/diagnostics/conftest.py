import pytest

import bayes_langevin as bl


@pytest.fixture(scope="session")
def verdict():
    """The first field of a printed fit, on one line."""
    return lambda fit: " ".join(repr(fit).partition("\n  drift")[0].split()[2:])


@pytest.fixture(scope="session")
def assert_mended():
    """The fit that a remedy leads to has an interval to quote, and that holds the truth."""

    def check(fit, **truth):
        table = bl.intervals(fit, "recommended", 0.99)
        for name, value in truth.items():
            assert table["lower"][name] < value < table["upper"][name]

    return check
