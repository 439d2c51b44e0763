"""What all plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY, DARK = "0.8", "0.25"


def axes_for(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
    elif not hasattr(ax, "plot"):
        raise TypeError(f"ax must be a matplotlib Axes, not {ax!r}. Give other options by name.")
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: Any) -> str:
    """A user's name, which matplotlib would read as mathematics or hide from the legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def whole_ticks(*axes: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    for axis in axes:
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def needs_log_scale(places: Any) -> bool:
    return bool(np.max(places) > 30 * np.min(places) > 0)


def check_result(result: Any, plot: str, *kinds: type) -> None:
    if type(result) not in kinds:
        names = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"plot.{plot} takes a {names}, not a {type(result).__name__}.")
    if not getattr(result, "_is_single", True):
        raise ValueError(f"plot.{plot} needs one concrete result, not a traced or batched one.")


def free_parameter(chosen: str | None, free: list[str]) -> str:
    """The one that was chosen, or else the first."""
    if chosen is not None and chosen not in free:
        raise ValueError(f"There is no free parameter {chosen!r}. There are: {', '.join(free)}.")
    return chosen or free[0]
