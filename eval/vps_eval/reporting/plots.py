"""Figures of a summary and of per-layer diagnostics. None touches pyplot or its global state."""

from vps_eval.reporting.drawing import Picture
from vps_eval.reporting.forest import forest_plot
from vps_eval.reporting.layer_maps import heat_maps
from vps_eval.reporting.sweep_curves import has_curves, sweep_plot

__all__ = ["Picture", "forest_plot", "has_curves", "heat_maps", "sweep_plot"]
