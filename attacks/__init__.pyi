from .datasets import dataset as dataset
from .datasets import write_dataset as write_dataset
from .exposure import Exposure as Exposure
from .exposure import across_plants as across_plants
from .peak import peak_attack as peak_attack
from .result import Attack as Attack
from .scripted import classic as classic
from .worst import worst_case as worst_case
