"""Colours, text and axes, as every picture has them."""

from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import torch
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb

from pyro_rffhsmm.util.matching import match_classes

_CJK_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Microsoft YaHei", "IPAexGothic")
GOLDEN = 0.618  # steps of this share of the colour wheel keep any run of hues apart


def class_color(label: int) -> tuple[float, float, float]:
    """The RGB colour of a class: ten strong colours, their ten tints, then spread hues."""
    if label < 20:
        return matplotlib.colormaps["tab20"](2 * (label % 10) + label // 10)[:3]
    red, green, blue = hsv_to_rgb([label * GOLDEN % 1, 0.75, 0.55 + 0.2 * (label % 3)])
    return red, green, blue


def truth_classes(labels: np.ndarray, truth: Any) -> tuple[np.ndarray, list[str], list[int]]:
    """Each frame's true label as a number, or -1; and each such label's name and matching class."""
    parts = [truth] if len(truth) == len(labels) and np.ndim(truth[0]) == 0 else truth
    joined = np.concatenate([part.cpu() if torch.is_tensor(part) else part for part in parts])
    codes, names = pd.factorize(joined)
    if len(codes) != len(labels):
        raise ValueError(
            f"truth has {len(codes)} labels for {len(labels)} frames. Give one a frame."
        )
    table = np.zeros((max(labels.max() + 1, len(names)),) * 2)
    np.add.at(table, (codes, labels), (codes >= 0) & (labels >= 0))
    return codes, [*map(str, names)], [*map(int, match_classes(table)[: len(names)])]


def new_axes(width: float, height: float) -> Axes:
    from matplotlib import pyplot  # here, so that drawing on given axes never picks a backend

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def text_style(size: int) -> dict[str, Any]:
    """For names: drawn as given, in a font that has their characters if one is installed."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    fonts = [*matplotlib.rcParams["font.family"], *(f for f in _CJK_FONTS if f in installed)]
    return {"parse_math": False, "usetex": False, "fontsize": size, "fontfamily": fonts}


def shorten(name: str, limit: int = 24) -> str:
    return name if len(name) <= limit else f"{name[: limit // 2]}\u2026{name[1 - limit // 2 :]}"
