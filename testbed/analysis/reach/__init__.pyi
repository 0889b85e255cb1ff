from .integral import factored as factored
from .integral import first_edges as first_edges
from .integral import mean_over_frequency as mean_over_frequency
from .integral import panel_nodes as panel_nodes
from .integral import responses as responses
from .noise import ResidualNoise as ResidualNoise
from .noise import residual_noise as residual_noise
from .periodic import on_period as on_period
