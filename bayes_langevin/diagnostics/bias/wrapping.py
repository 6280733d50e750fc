"""The warning for a series that looks like an angle, but is not treated as one."""

from collections.abc import Iterator, Sequence

from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.wrapping import seams_of
from bayes_langevin.findings import Code, Effect, Finding


def wrapping_findings(data: Recording, variables: Sequence[str]) -> Iterator[Finding]:
    """`variables` name the columns of the series."""
    if not (seams := seams_of(data)):
        return
    column, crossings = seams[0].column, seams[0].crossings
    fault = (
        f"The series looks wrapped, like an angle: {data.names[column]} jumps "
        f"{'once' if crossings == 1 else f'{crossings:,} times'} between its ends, "
        f"{data.summary.minimum[column]:.4g} and {data.summary.maximum[column]:.4g}. Taken as "
        "steps, such jumps spoil the drift and inflate the diffusion."
    )
    written = {seam: f'"{seam.period}"' if "pi" in seam.period else seam.period for seam in seams}
    if len(variables) == 1:
        argument = flag = written[seams[0]]
    else:
        entries = (f'"{variables[seam.column]}": {text}' for seam, text in written.items())
        argument = f"{{{', '.join(entries)}}}"
        flag = " --period ".join(f"{variables[s.column]}={text}" for s, text in written.items())
    remedy = f"Fit a model with period={argument} (--period {flag})."
    yield Finding(Code.WRAPPED, Effect.VOID, fault, remedy)
