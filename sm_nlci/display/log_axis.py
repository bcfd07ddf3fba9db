"""A logarithmic axis that also shows zero: at the left, set off from the rest by a break."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics.arrays import Array

# As shares of the span of the positive values in logs: the distance of zero from the least of
# them, half the width of the fit drawn at zero, and the margin at each end of the axis.
_GAP, _HALF_WIDTH, _MARGIN = 0.16, 0.025, 0.05
# The span counts as at least this many decades, so that zero is apart from a single dose too.
_LEAST_SPAN = 0.5
# The most labelled ticks, which must fit side by side in a small panel.
_MOST_TICKS = 6
_MARK = "zero at "


@dataclass(frozen=True)
class ZeroOnLogAxis:
    """The range of the positive values, and the `place` at which zero is drawn."""

    low: float
    high: float
    place: float

    @classmethod
    def beside(cls, positive: Array, ax: Any) -> ZeroOnLogAxis:
        """On axes that already show a zero to the left of these values, it keeps its place."""
        low, high = float(positive.min()), float(positive.max())
        for line in ax.lines:
            if (line.get_gid() or "").startswith(_MARK):
                earlier = cls(*map(float, line.get_gid().removeprefix(_MARK).split()))
                if earlier.edge < low:
                    return cls(min(low, earlier.low), max(high, earlier.high), earlier.place)
        return cls(low, high, low / cls(low, high, low)._factor(_GAP))

    def _factor(self, share: float) -> float:
        return float(max(self.high / self.low, 10**_LEAST_SPAN) ** share)

    @property
    def edge(self) -> float:
        """Where the axis is broken."""
        return float(np.sqrt(self.place * self.low))

    def positions(self, x: Any) -> Array:
        """Where to draw values. Those too small for the axis lie at its break."""
        return np.where(np.equal(x, 0), self.place, np.maximum(x, self.edge))

    def curve(self, grid: Array, values: Array) -> tuple[Array, Array]:
        """A curve or band, with its value at zero as a short level piece of its own."""
        if grid[0] > 0:
            return grid, values
        half, first = self._factor(_HALF_WIDTH), values[..., :1]
        x = np.r_[self.place / half, self.place * half, self.edge, grid[1:]]
        return x, np.concatenate([first, first, first * np.nan, values[..., 1:]], axis=-1)

    def mark(self, ax: Any) -> None:
        """Label zero, break the axis, and leave no ticks between them."""
        from matplotlib.ticker import FixedLocator, FuncFormatter, NullFormatter

        margin = self._factor(_MARGIN)
        ax.set_xlim(self.place / margin, self.high * margin)
        major, minor = self._ticks(np.sqrt(self.edge * self.low), self.high * margin)
        ax.xaxis.set_major_locator(FixedLocator([self.place, *major]))
        ax.xaxis.set_minor_locator(FixedLocator(minor.tolist()))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x * (x > self.edge):g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        for line in [line for line in ax.lines if (line.get_gid() or "").startswith(_MARK)]:
            line.remove()
        slashes = _slashes()
        ax.plot(
            [self.edge],
            [0],
            transform=ax.get_xaxis_transform(),
            marker=slashes,
            markersize=10,
            color="black",
            markeredgewidth=0.9,
            clip_on=False,
            scalex=False,
            scaley=False,
            gid=f"{_MARK}{self.low!r} {self.high!r} {self.place!r}",
        )

    def _ticks(self, start: float, end: float) -> tuple[Array, Array]:
        """Labelled ticks at the decades or, if those are too few, between them; and the rest."""
        decades = 10.0 ** np.arange(np.floor(np.log10(start)), np.ceil(np.log10(end)))
        options = (np.outer(decades, steps).ravel() for steps in ([1], [1, 2, 5], range(1, 10)))
        within = [ticks[(ticks >= start) & (ticks <= end)] for ticks in options]
        major = next((t for t in within if len(t) > 1), np.unique([self.low, self.high]))
        step = -(-len(major) // _MOST_TICKS)
        return major[::step], major if step > 1 else within[-1]


def _slashes() -> Any:
    from matplotlib.path import Path

    return Path([(-0.8, -1), (0, 1), (0, -1), (0.8, 1)], [Path.MOVETO, Path.LINETO] * 2)
