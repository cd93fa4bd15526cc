"""What the plots share: the figure, and labels in which a user's text stays text."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(rows: int, columns: int, heading: str) -> tuple[Figure, list[Axes]]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    figure, panels = plt.subplots(
        rows, columns, figsize=(4.6 * columns, 3.5 * rows + 0.4), layout="constrained"
    )
    figure.suptitle(_literal(heading))
    return figure, list(panels.ravel())


def _literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def axis_label(name: str, unit: str) -> str:
    return _literal(name if unit in ("", "1") else f"{name} [{unit.replace('^2', '²')}]")
