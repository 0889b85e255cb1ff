"""A network of nodes and weighted edges, as a closed loop."""

from testbed.model.network.edges import node_name
from testbed.model.network.graph import BY_NODE, Network, read_network

__all__ = ["BY_NODE", "Network", "node_name", "read_network"]
