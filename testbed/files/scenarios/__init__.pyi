from .built_in import cases as cases
from .loading import load as load
from .loading import scenario_text as scenario_text
from .starter import template as template
