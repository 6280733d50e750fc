"""Model files, and the models that ship with the package."""

import os
import tomllib
from pathlib import Path
from typing import Any

from bayes_langevin.errors import InputError, unknown

_TEXTS = ("name", "description")
_KEYS = (
    "drift", "diffusion", "sigma", "bounds", "priors", "start", "constants", "domain", "jumps",
    "period", "initial", "observed", "measurement_noise", "exposure", "inputs", "interpolation",
    "regimes", "switching", "derived", *_TEXTS,
)  # fmt: skip


def bundled_models() -> dict[str, Path]:
    """The file of each bundled model. A wheel has them beside this file, a checkout at its top."""
    here = Path(__file__).parent
    folder = here / "bundled" if (here / "bundled").is_dir() else here.parents[1] / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_model(source: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `Model` that a file holds, and any `start` and `derived` for its fits."""
    bundled = bundled_models()
    path = bundled[source] if isinstance(source, str) and source in bundled else Path(source)
    if not os.path.isfile(path):
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"There is no model file {path}. Check the path.")
        raise unknown("model", str(source), bundled)
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(
            f"Cannot read the model file {path}: {error}. It must be TOML in UTF-8, with "
            'formulas in quotes: drift = "-gamma*x".'
        ) from None
    for key, value in table.items():
        if key not in _KEYS:
            raise unknown(f"key in {path.name},", key, _KEYS)
        if key in _TEXTS and not isinstance(value, str):
            raise InputError(f"In {path.name}, {key} must be text in quotes, got {value!r}.")
    if "drift" not in table:
        raise InputError(f'{path.name} has no drift. Add drift = "..." above the first [table].')
    return {"name": path.stem, **table}
