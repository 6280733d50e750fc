# The public interface. The package loads these names lazily from this list.
from .data.series import TimeSeries as TimeSeries
from .equation.model import Model as Model
from .errors import FitError as FitError
from .errors import InputError as InputError
from .errors import LangevinWarning as LangevinWarning

__version__: str
