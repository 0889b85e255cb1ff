"""The ten-node game of Nguyen, Teixeira and Medvedev (NecSys 2022), whose target is node 5."""

import math
from collections.abc import Iterator

import testbed
from testbed.progress import Progress
from verification.reproduction.comparison import Comparison

INF = math.inf
#: The published gain for each attacked node, with the watched node in the same order.
PUBLISHED = {
    "1": (1, 1.0062, 1.2405, INF, 1.4384, INF, INF, 1.2417, 1.0074),
    "2": (1.2124, 1, 1.7737, INF, 1.4669, INF, 1.1984, INF, INF),
    "3": (1.0565, 1.2329, 1, 1.0043, 1.1905, 1.008, INF, 1.2369, 1.2681),
    "4": (INF, INF, 1.1742, 1, 1.4407, 1, INF, 1.0126, INF),
    "6": (1.1886, 1.0029, 1.1729, 1.2122, 1, 1.0045, 1.212, INF, 1.0038),
    "7": (INF, 2.2853, 1, 1, 1, 1, INF, INF, 2.405),
    "8": (1, 1, 1, 1.2928, 1, INF, 1, 1, 1),
    "9": (1, 1, 1, 1, 1, INF, 1, 1, 1),
    "10": (1, 1, 1, INF, 1, 2.3027, 1, 1, 1),
}
# Half the last printed digit.
PRINTED = 5e-5


def payoffs(progress: Progress) -> Iterator[Comparison]:
    network = testbed.load("ten-nodes")
    for done, (attacked, row) in enumerate(PUBLISHED.items(), 1):
        for watched, published in zip(PUBLISHED, row, strict=True):
            gain = testbed.gain(network.with_channels([attacked]).with_residuals([watched]))
            status = "not reproduced"
            if math.isclose(gain.value, published, abs_tol=PRINTED):
                status = "agrees"
            elif published == INF and gain.frequency == INF:
                status = "finite, at infinite frequency"
            quantity = f"attack {attacked}, watch {watched}"
            yield Comparison(quantity, published, gain.value, None, status)
        progress("the ten-node game", done, len(PUBLISHED))
