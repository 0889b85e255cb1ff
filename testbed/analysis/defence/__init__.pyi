from .problem import Problem as Problem
from .result import METRIC_NAMES as METRIC_NAMES
