from .hardening.limit import Limit as Limit
from .hardening.limit import detector_limit as detector_limit
from .protection import Problem as Problem
from .selection import METRIC_NAMES as METRIC_NAMES
