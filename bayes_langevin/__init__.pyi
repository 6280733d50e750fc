# The public interface. The package loads these names lazily from this list.
from .data.read import read as read
from .data.series import TimeSeries as TimeSeries
from .equation.model import Model as Model
from .errors import FitError as FitError
from .errors import InputError as InputError
from .errors import LangevinWarning as LangevinWarning
from .inference.fitting import fit as fit
from .inference.result import Fit as Fit
from .inference.sampling import sample as sample
from .uncertainty.intervals import compare_intervals as compare_intervals
from .uncertainty.intervals import intervals as intervals

__version__: str
