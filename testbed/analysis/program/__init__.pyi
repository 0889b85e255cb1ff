from .extremes import Extreme as Extreme
from .extremes import Program as Program
