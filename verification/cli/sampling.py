"""The flags of every command that samples plants. Their names are the library's."""

from verification.cli import options as o


def sampling_flags(
    *,
    beta: o.Beta = 0.1,
    accuracy: o.Accuracy = None,
    confidence: o.Confidence = 0.9,
    bound: o.Bound = "hoeffding",
    samples: o.Samples = None,
    seed: o.Seed = 0,
    terminal: o.Terminal = "rest",
    energy: o.Energy = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
) -> None:
    """Never called. A command takes these flags with ``@options_of(sampling_flags)``."""
