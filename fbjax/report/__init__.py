"""Pictures, each a function that takes matplotlib axes, and the page that collects them."""

from fbjax.report.chains import plot_convergence, plot_parameter, plot_trace
from fbjax.report.corner import plot_corner
from fbjax.report.curves import plot_inverse_speed, plot_speeds
from fbjax.report.data import plot_directions, plot_spectrum
from fbjax.report.halo import plot_power, plot_sky, plot_slice
from fbjax.report.limits import plot_limits
from fbjax.report.page import write_report
from fbjax.report.streams import plot_streams

__all__ = [
    "plot_convergence",
    "plot_corner",
    "plot_directions",
    "plot_inverse_speed",
    "plot_limits",
    "plot_parameter",
    "plot_power",
    "plot_sky",
    "plot_slice",
    "plot_spectrum",
    "plot_speeds",
    "plot_streams",
    "plot_trace",
    "write_report",
]
