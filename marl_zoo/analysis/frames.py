"""What surrounds the pictures of an animation: titles, a legend, and the returns so far."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

SIDE = 360  # Of a picture, in pixels.
PAPER = (255, 255, 255)
INK = (40, 44, 52)
RULES = ((0, 102, 204), (135, 140, 150))  # The policy, and what it is beside.
# For options 0, 1, ...: the first is faint, as it often means doing nothing. None is red or blue.
OPTIONS = np.array(
    [
        (205, 208, 214),
        (0, 150, 110),
        (45, 35, 95),
        (240, 190, 0),
        (200, 90, 200),
        (120, 210, 230),
        (130, 90, 40),
        (160, 210, 60),
    ],
    np.uint8,
)

_LEAST_POWER = 0.4  # A lower one would colour rounding errors.
_FAINT = (130, 135, 145)
_MARGIN = 16
_TOP = 40
_CHART = 64
_GAP = 40
_WIDTH = 2 * SIDE + 2 * _MARGIN + _GAP
_FOOT = _TOP + SIDE + 14
_HEIGHT = _FOOT + _CHART + 32


@cache
def font(size: int, face: str = "DejaVuSans") -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"{face}.ttf"), size)


class Scale:
    """Colours for these values: pale at zero, or at the end nearest to it, then red or blue.

    The rarest extremes are clipped. Where most values are small beside the rest, the depth of a
    colour is a root of the distance, which shows the median at a third of full depth.
    """

    def __init__(self, title: str, values: np.ndarray, high_is_red: bool) -> None:
        self.title = title
        self._shades = matplotlib.colormaps["RdBu_r" if high_is_red else "RdBu"]
        finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        self.low, self.high = np.quantile(finite, [0.02, 0.98], method="nearest")
        if self.low == self.high:
            self.low = finite.min()
            self.high = finite.max()
        distances = np.abs(self._signed(finite))
        median = np.median(distances[distances > 0]) if distances.any() else 1
        self._power = max(np.log(1 / 3) / np.log(min(median, 1 / 3)), _LEAST_POWER)

    def colours(self, values: np.ndarray) -> np.ndarray:
        """[..., 3]. What is not a number gets the paper's colour."""
        signed = self._signed(np.nan_to_num(values))
        depth = np.sign(signed) * np.abs(signed) ** self._power
        colours = self._shades(0.5 + 0.42 * depth, bytes=True)[..., :3]
        return np.where(np.isnan(values)[..., None], PAPER, colours).astype(np.uint8)

    def _signed(self, values: np.ndarray) -> np.ndarray:
        """From -1 to 1."""
        centre = np.clip(0, self.low, self.high)
        reach = max(self.high - centre, centre - self.low) or 1
        return (values.clip(self.low, self.high) - centre) / reach


@dataclass(frozen=True)
class Stage:
    """All that the frames of one animation share.

    Attributes:
        names: of the two rules. returns: [rule, step], what each has earned so far.
        steps: each step's label. options: how many the rings tell apart, or 0.
    """

    names: Sequence[str]
    returns: np.ndarray
    steps: Sequence[str]
    scale: Scale | None = None
    options: int = 0
    caption: str = ""

    def frame(self, t: int, pictures: Sequence[Image.Image]) -> Image.Image:
        frame = Image.new("RGB", (_WIDTH, _HEIGHT), PAPER)
        pen = ImageDraw.Draw(frame)
        for k, picture in enumerate(pictures):
            left = _MARGIN + k * (SIDE + _GAP)
            corner = left + (SIDE - picture.width) // 2, _TOP + (SIDE - picture.height) // 2
            frame.paste(picture, corner)
            earned = f"return {_number(self.returns[k, t])}"
            name = _fitted(self.names[k], SIDE - 24 - font(14).getlength(earned))
            pen.text((left + 4, _TOP - 12), name, RULES[k], font(15, "DejaVuSans-Bold"), "ls")
            pen.text((left + SIDE - 4, _TOP - 12), earned, INK, font(14), "rs")
        pen.line([_WIDTH // 2, _TOP - 24, _WIDTH // 2, _TOP + SIDE], tuple(OPTIONS[0]))
        if self.scale is None:
            self._chart(frame, t, _MARGIN, _WIDTH - 2 * _MARGIN)
        else:
            self._legend(frame, self.scale)
            self._chart(frame, t, _MARGIN + SIDE + _GAP, SIDE)
        return frame

    def _legend(self, frame: Image.Image, scale: Scale) -> None:
        pen = ImageDraw.Draw(frame)
        left = _MARGIN + 4
        width = SIDE - 40
        pen.text((left, _FOOT), scale.title, INK, font(12))
        bar = scale.colours(np.linspace(scale.low, scale.high, width))
        frame.paste(Image.fromarray(np.tile(bar, (12, 1, 1))), (left, _FOOT + 20))
        pen.rectangle((left, _FOOT + 20, left + width, _FOOT + 32), outline=tuple(OPTIONS[0]))
        pen.text((left, _FOOT + 36), _number(scale.low), _FAINT, font(11))
        pen.text((left + width, _FOOT + 36), _number(scale.high), _FAINT, font(11), "ra")
        line = _FOOT + 72
        pen.text(
            (left, line), "ring: action" if self.options else self.caption, INK, font(12), "lm"
        )
        for option in range(self.options):
            x = left + 84 + 34 * option
            pen.ellipse((x, line - 7, x + 14, line + 7), PAPER, tuple(OPTIONS[option]), 3)
            pen.text((x + 19, line), str(option), INK, font(12), "lm")

    def _chart(self, frame: Image.Image, t: int, left: int, width: int) -> None:
        """Drawn twice as large and shrunk, to smooth its lines."""
        returns = np.nan_to_num(np.pad(self.returns, ((0, 0), (1, 0))))
        span = np.ptp(returns) or 1
        x = np.linspace(8, 2 * width - 8, returns.shape[1])
        y = 8 + (returns.max() - returns) / span * (2 * _CHART - 16)
        chart = Image.new("RGB", (2 * width, 2 * _CHART), PAPER)
        pen = ImageDraw.Draw(chart)
        pen.line([x[0], y[0, 0], x[-1], y[0, 0]], tuple(OPTIONS[0]), 2)
        for k in reversed(range(len(y))):
            pen.line(np.column_stack([x, y[k]])[: t + 2].ravel().tolist(), RULES[k], 4 + 4 * k)
            end = np.array([x[t + 1], y[k, t + 1]])
            pen.ellipse([*(end - 6), *(end + 6)], RULES[k])
        frame.paste(chart.reduce(2), (left, _FOOT + 18))
        pen = ImageDraw.Draw(frame)
        pen.text((left + 4, _FOOT), "return so far", INK, font(12))
        pen.text((left + width - 4, _FOOT), self.steps[t], INK, font(12), "ra")


def as_picture(rendered: np.ndarray | str) -> Image.Image:
    """What a simulator drew or wrote, fitted into a square of SIDE."""
    if isinstance(rendered, str):
        lines = rendered.expandtabs().splitlines() or [""]
        size = min(SIDE / (0.62 * max(*map(len, lines), 1)), SIDE / (1.4 * len(lines)), 28)
        picture = Image.new("RGB", (SIDE, SIDE), PAPER)
        face = font(max(int(size), 5), "DejaVuSansMono")
        ImageDraw.Draw(picture).text((SIDE / 2, SIDE / 2), "\n".join(lines), INK, face, "mm")
        return picture
    pixels = np.asarray(rendered)
    if pixels.dtype.kind in "fb" and pixels.max() <= 1:
        pixels = 255 * pixels
    picture = Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).convert("RGB")
    zoom = SIDE / max(picture.size)
    fitted = max(round(picture.width * zoom), 1), max(round(picture.height * zoom), 1)
    return picture.resize(
        fitted, Image.Resampling.NEAREST if zoom > 2 else Image.Resampling.LANCZOS
    )


def _number(x: float) -> str:
    return f"{x:,.0f}" if 100 <= abs(x) < 1e9 else f"{x + 0:.3g}"


def _fitted(name: str, width: float) -> str:
    short = name = " ".join(name.split())[:80]
    while font(15, "DejaVuSans-Bold").getlength(short) > width:
        name = name[:-1]
        short = f"{name}\N{HORIZONTAL ELLIPSIS}"
    return short
