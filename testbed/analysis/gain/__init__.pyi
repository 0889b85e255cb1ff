from .compute import gain as gain
from .compute import gain_of as gain_of
from .curve import sweep as sweep
from .explain import escape_note as escape_note
from .result import Gain as Gain
from .storage import MARGINS as MARGINS
from .storage import Disagreement as Disagreement
