from .checkpoint import Checkpoint as Checkpoint
from .datasets import check_target as check_target
from .datasets import provenance as provenance
from .datasets import write_chunks as write_chunks
from .traces import read_timed_trace as read_timed_trace
from .traces import read_trace as read_trace
