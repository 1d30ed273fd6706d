"""A report's figures as pictures. Each panel is one of its own, so that a page of any width can arrange them."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from bayesjoint.reports.plots import style

if TYPE_CHECKING:
    from PIL.Image import Image

_DOTS_PER_INCH = 160
_CSS_PIXELS_PER_INCH = 96
_MARGIN = 4


class Plot(NamedTuple):
    """A figure that is yet to be drawn."""

    draw: Callable[[], style.Figure]
    caption: str
    #: Whether it shows what the model is for.
    leads: bool = False


class Panel(NamedTuple):
    """A PNG picture in base 64, with its width on a screen and what it shows."""

    encoded: str
    width: int
    description: str


@dataclass(frozen=True)
class Picture:
    """A figure as a PNG file, and in panels."""

    whole: bytes
    panels: list[Panel]
    caption: str
    leads: bool

    @classmethod
    def of(cls, plot: Plot) -> "Picture":
        """Draw a plot."""
        import matplotlib.pyplot as plt
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image

        figure = plot.draw()
        plt.close(figure)
        figure.set_dpi(_DOTS_PER_INCH)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()  # type: ignore[no-untyped-call]
        image = Image.frombytes("RGBA", size, pixels).convert("RGB")
        panels = [_panel(image, axes) for axes in figure.axes if axes.get_label() != "<colorbar>"]
        return cls(_png(image), panels, plot.caption, plot.leads)


def _panel(image: "Image", axes: style.Axes) -> Panel:
    from matplotlib.transforms import Bbox

    parts: list[Any] = [axes, *(each.colorbar.ax for each in axes.collections if each.colorbar)]
    left, bottom, right, top = Bbox.union([part.get_tightbbox() for part in parts]).padded(_MARGIN).extents
    width, height = image.size
    cropped = image.crop((max(left, 0), max(height - top, 0), min(right, width), min(height - bottom, height)))
    encoded = base64.b64encode(_png(cropped.quantize())).decode()
    return Panel(encoded, round(cropped.width * _CSS_PIXELS_PER_INCH / _DOTS_PER_INCH), _description(axes))


def _png(image: "Image") -> bytes:
    image.save(file := io.BytesIO(), format="png", dpi=(_DOTS_PER_INCH, _DOTS_PER_INCH))
    return file.getvalue()


def _description(axes: style.Axes) -> str:
    """Say what a panel shows, for those who cannot see it."""
    across = axes.get_xlabel()
    up = axes.get_ylabel() or ", ".join(text.get_text() for text in axes.get_yticklabels())
    shown = f"Plot of {up} against {across}" if axes.axison else "Map"
    return " ".join((f"{axes.get_title()}. {shown}." if axes.get_title() else f"{shown}.").split())
