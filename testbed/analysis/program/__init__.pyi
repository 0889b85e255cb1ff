from .correction import Correction as Correction
from .extremes import Extreme as Extreme
from .extremes import Program as Program
