"""A fit in words, for its printed form, the terminal and the report alike."""

import pandas as pd

from bayes_langevin.diagnostics.result import Result
from bayes_langevin.diagnostics.sandwich import sandwich_of, too_little_data
from bayes_langevin.diagnostics.verdict import verdict_of
from bayes_langevin.errors import listing
from bayes_langevin.findings import Code
from bayes_langevin.report.derived import Derived
from bayes_langevin.text import Fields, rounded

NARROW = 1.25
"""A 95% interval that is too narrow by this factor holds the truth 88% of the time."""

_QUICK = 10**7  # transitions × parameters, up to which printing the robust errors takes no time


def title(result: Result) -> str:
    return f"Fit of {result.model.name}" if result.model.name else "Fit"


def headline(result: Result) -> str:
    """Which interval to quote, and why."""
    verdict = verdict_of(result)
    if verdict.kind and result.equation.splines:
        return f"Quote the {'robust ' * (verdict.kind == 'robust')}bands. {verdict.reason}"
    return verdict.headline


def fields(result: Result) -> Fields:
    data, readings = result.data.describe(), result.equation.readings
    if len(readings) > 1 and result.data.names != readings:
        data += f" (as {', '.join(readings)})"
    thinning = result.finding(Code.THINNING)
    return [
        *result.model.equation_fields(),
        ("data", data),
        *([] if thinning is None else [("thinning", thinning.message)]),
        ("likelihood", f"{result.likelihood.name} ({result.objective.statistics.description})"),
        *([("chosen since", result.choice)] if result.choice else []),
        ("maximum", f"L = {result.maximum.log_likelihood:.3f}, verified by gradient and curvature"),
        *_smoothness(result),
        ("conditional on", result.objective.conditioning()),
    ]


def _smoothness(result: Result) -> Fields:
    if (splines := result.equation.splines) is None:
        return []
    drift, diffusion = splines.effective_parameters(result.maximum.basis)
    return [
        ("estimate", "the MAP, with the penalty on curvature as its prior, and not the MLE"),
        ("smoothness", f"{drift:.1f} effective parameters in D1, and {diffusion:.1f} in log D2"),
    ]


def table(result: Result) -> pd.DataFrame:
    """The estimates as text, rounded to their errors. Of smooth curves, their features."""
    if result.equation.splines:
        shown = Derived.of(result, None, 0.95).as_text().set_index("quantity").rename_axis(None)
        return shown.drop(columns="kind").rename(columns={"lower": "95% from", "upper": "to"})
    model, maximum = result.model, result.maximum
    errors = {"std. error": maximum.errors}
    quick = result.data.n_transitions * len(model.parameters) <= _QUICK
    if quick and verdict_of(result).kind == "robust" and not too_little_data(result):
        errors["robust error"] = maximum.errors * sandwich_of(result).ratio
    columns = {"estimate": list(map(rounded, maximum.theta, maximum.errors))}
    columns |= {name: list(map(rounded, values, values)) for name, values in errors.items()}
    columns["prior"] = [
        model.prior_text(name) if name in model.priors else f"uniform on ({low:.3g}, {high:.3g})"
        for name, low, high in zip(model.parameters, maximum.lower, maximum.upper, strict=True)
    ]
    return pd.DataFrame(columns, list(model.parameters))


def remarks(result: Result) -> list[str]:
    narrow = narrow_sentence(result.std_errors / result.maximum.slice_errors)
    narrow = "bl.curves and bl.plot_fit give the curves." if result.equation.splines else narrow
    return [*filter(None, [narrow]), *(f"Warning: {w}" for w in result.warnings)]


def narrow_sentence(ratios: pd.Series) -> str:
    """Plain words for profile widths over BpCI widths, or nothing if they are close."""
    narrow = ratios[ratios > NARROW]
    if narrow.empty:
        return ""
    listed = listing([f"{name} ({ratio:.1f} times)" for name, ratio in narrow.items()])
    return (
        f"The BpCI is narrower than the profile interval for {listed}, because it holds the other, "
        "correlated parameters fixed."
    )
