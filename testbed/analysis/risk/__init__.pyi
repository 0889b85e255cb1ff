from .estimate import check_some_stable as check_some_stable
from .estimate import risk as risk
from .notes import listed as listed
from .result import Risk as Risk
from .result import summarise as summarise
from .result import var_against_beta as var_against_beta
from .worst import Worst as Worst
from .worst import worst_plant as worst_plant
