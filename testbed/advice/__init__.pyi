from .by_impact import Harm as Harm
from .by_impact import advice_by_impact as advice_by_impact
from .by_verdict import advice_by_verdict as advice_by_verdict
from .result import Advice as Advice
from .result import Change as Change
