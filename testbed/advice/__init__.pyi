from .result import Advice as Advice
from .result import Change as Change
