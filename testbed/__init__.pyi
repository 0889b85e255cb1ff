from .errors import InputError as InputError
from .errors import NumericalError as NumericalError
from .errors import UnstableLoopError as UnstableLoopError
from .model.loop import ClosedLoop as ClosedLoop
