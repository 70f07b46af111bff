"""Competition statistics, significance tests, tables and plots."""

from jcopt.report.comparison import Comparison, compare
from jcopt.report.fit_plot import plot_fit
from jcopt.report.grid import grid_table, plot_grid
from jcopt.report.plots import plot_box, plot_convergence, plot_front, plot_success
from jcopt.report.protocol import (
    CheckpointStatistics,
    SuccessStatistics,
    checkpoint_statistics,
    performance_index,
    success_statistics,
)
from jcopt.report.rank_plot import plot_critical_difference
from jcopt.report.significance import Significance, friedman, mann_whitney, t_test
from jcopt.report.table import Table
from jcopt.report.timing import Complexity, complexity

__all__ = [
    "CheckpointStatistics",
    "Comparison",
    "Complexity",
    "Significance",
    "SuccessStatistics",
    "Table",
    "checkpoint_statistics",
    "compare",
    "complexity",
    "friedman",
    "grid_table",
    "mann_whitney",
    "performance_index",
    "plot_box",
    "plot_convergence",
    "plot_critical_difference",
    "plot_fit",
    "plot_front",
    "plot_grid",
    "plot_success",
    "success_statistics",
    "t_test",
]
