"""What is read of the state, and how: the arguments of `Model` that describe the sensor."""

from collections.abc import Collection, Mapping, Sequence

from bayes_langevin.errors import InputError, check_number, unknown
from bayes_langevin.model.terms import Formula, Term, make_term

_JITTER = 0.05  # the share by which an exposure may exceed a step, as rounded stamps make it

type Observed = str | Sequence[str] | Mapping[str, Formula]
type Noise = str | float | Mapping[str, str | float]


def check_names(what: str, given: object) -> tuple[str, ...]:
    """One word, or a list of different ones."""
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, Collection) or isinstance(names, set | frozenset):
        raise InputError(f'{what} must be a list of names, such as ["x"], got {given!r}.')
    if not all(isinstance(name, str) and name.isidentifier() for name in names):
        raise InputError(f"Name each entry of {what} with one word: got {given!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"Give each entry of {what} once: got {given!r}.")
    return tuple(names)


def make_readings(
    observed: Observed | None, variables: tuple[str, ...], constants: Mapping[str, float]
) -> tuple[tuple[str, Term], ...]:
    """The name and formula of each reading, or nothing if they are just the variables."""
    if observed is None:
        return ()
    names = check_names("observed", observed)
    if not names:
        raise InputError(f"observed is empty. Name what was measured, from {', '.join(variables)}.")
    if not isinstance(observed, Mapping):
        for name in names:
            if name not in variables:
                raise unknown("variable in observed,", name, variables)
        observed = {name: name for name in names}
    terms = [make_term(f"reading {name}", observed[name], constants) for name in names]
    for name, term in zip(names, terms, strict=True):
        if not set(term.names) & set(variables):
            raise InputError(
                f"The reading {name} = {term} does not depend on the state. Write it as a formula "
                f"of {', '.join(variables)}."
            )
    if names == variables == tuple(term.recipe for term in terms):
        return ()
    return tuple(zip(names, terms, strict=True))


def make_noise(
    given: Noise | None,
    readings: tuple[str, ...],
    taken: Collection[str],
    constants: Mapping[str, float],
) -> tuple[str | float, ...] | None:
    """For each reading the name or the value of its standard deviation; None if all are 0."""
    if given is None:
        return None
    by_reading = given if isinstance(given, Mapping) else dict.fromkeys(readings, given)
    for name in by_reading:
        if name not in readings:
            raise unknown("reading in measurement_noise,", name, readings)

    def size(value: str | float) -> str | float:
        if isinstance(value, str) and value not in constants:
            if not value.isidentifier() or value in taken:
                raise InputError(
                    f'measurement_noise must be a new name, such as "eps", or a number, '
                    f"got {value!r}."
                )
            return value
        known = check_number("measurement_noise", constants.get(value, value))  # type: ignore[arg-type]
        if known < 0:
            raise InputError(f"measurement_noise is a standard deviation, got {known:g}.")
        return known

    sizes = tuple(size(by_reading.get(name, 0.0)) for name in readings)
    return sizes if any(sizes) else None


def check_exposure(exposure: float | None) -> float:
    length = 0.0 if exposure is None else check_number("exposure", exposure)
    if length < 0:
        raise InputError(f"exposure is a length of time, got {length:g}. Give 0 or more.")
    return length


def require_short_exposure(exposure: float, shortest_step: float) -> None:
    if exposure > (1 + _JITTER) * shortest_step:
        raise InputError(
            f"The exposure, {exposure:g}, is longer than the shortest step, {shortest_step:g}, so "
            "readings would overlap. Give it in the unit of the times, or thin the series."
        )


def check_inputs(
    inputs: Sequence[str] | None, used: Collection[str], taken: Collection[str]
) -> tuple[str, ...]:
    """`used` are the names in the formulas and in the measurement noise."""
    names = () if inputs is None else check_names("inputs", inputs)
    for name in names:
        if name in taken:
            raise InputError(
                f"The input {name} has the name of a variable, a constant or the time t. "
                "Give it a name of its own."
            )
        if name not in used:
            raise InputError(
                f"The model does not use the input {name}. Name it in a formula or as the "
                "measurement_noise, or leave it out of inputs (--input)."
            )
    return names
