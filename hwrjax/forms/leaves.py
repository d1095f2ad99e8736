"""The two leaves of a bound book move and bend on their own, so each is laid by itself."""

from collections.abc import Callable
from functools import cached_property

import cv2
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.formats.layout import Points
from hwrjax.forms.form import Field, Form
from hwrjax.forms.registration import register
from hwrjax.forms.template import Marks, Template, Warp, canvas_scale, corners_of, grey_of

_WIDE, _OFF_THE_MIDDLE, _HALF = 1.1, 0.08, 0.56
"""Of the width: the least beside the height, how far off a fold may be, and what holds a leaf."""
_ROOM, _BANNER = 0.02, 0.12
"""How far from the boxes a fold likes to be, in widths, and a banner is, in heights."""


class Spread:
    """A wide form, parted near its middle where that cuts no box. Others have no `fold`."""

    def __init__(self, form: Form) -> None:
        height, width = form.image.shape[:2]
        xs = np.arange(width * (0.5 - _OFF_THE_MIDDLE), width * (0.5 + _OFF_THE_MIDDLE)).astype(int)
        for left, _, right, _ in (field.box for field in form.all_fields):
            xs = xs[(xs <= left + 2) | (xs >= right - 2)]
        sides = {field.box[0] + field.box[2] > width for field in form.all_fields}
        self._form, self.fold = form, None
        if width > _WIDE * height and len(xs) and len(sides) == 2:
            # A book is darkest in its fold, and so is a box's own rule.
            shades = cv2.blur(grey_of(form.image).mean(0, keepdims=True), (width // 100 + 1, 1))[0]
            edges = np.ravel([field.box[::2] for field in form.all_fields])
            room = np.minimum(abs(xs[:, None] - edges).min(1) / width, _ROOM)
            self.fold = int(xs[(shades[xs] + 200 * abs(xs / width - 0.5) - 5000 * room).argmin()])

    def laid_on(self, grey: Marks) -> Warp | None:
        """From the whole form's canvas to a scan, which may be any way up."""
        if self.fold is None:
            return None
        axis = int(grey.shape[0] > grey.shape[1])
        way, cut = np.eye(2)[axis], round((1 - _HALF) * max(grey.shape))
        halves = [(np.zeros(2), np.s_[:-cut]), (cut * way, np.s_[cut:])]
        scale = canvas_scale(self._form.image)
        size = np.rint(np.multiply(self._form.image.shape[1::-1], scale))
        for step in (1, -1):
            maps = []
            for (start, leaf), (corner, half) in zip(self._leaves, halves[::step], strict=True):
                try:
                    own = register(
                        [leaf], np.ascontiguousarray(grey[half] if axis else grey[:, half])
                    )
                except HwrjaxError:
                    break
                # The leaves may have the same print, and then only their order tells them apart.
                if (
                    step * np.diff(own.warp(np.outer([0, 1], leaf.size * [1, 0])), axis=0)[0] @ way
                    < 0
                ):
                    break
                maps.append(_from_canvas(own.warp, scale, start, leaf.scale, corner))
            else:
                points = corners_of((0, 0, self.fold * scale, size[1]))
                rough = cv2.getPerspectiveTransform(points.astype("f"), maps[0](points).astype("f"))
                return Warp(rough, size, leaves=((-np.inf, maps[0]), (self.fold * scale, maps[1])))
        return None

    @cached_property
    def _leaves(self) -> list[tuple[int, Template]]:
        assert self.fold
        parts = (0, self.fold), (self.fold, self._form.image.shape[1])
        return [(start, Template(_part(self._form, start, stop))) for start, stop in parts]


def _part(form: Form, start: int, stop: int) -> Form:
    def moved(box: tuple) -> tuple:
        return max(box[0] - start, 0), box[1], min(box[2], stop) - start, box[3]

    def own(fields: tuple[Field, ...]) -> tuple[Field, ...]:
        inside = (one for one in fields if start < (one.box[0] + one.box[2]) / 2 < stop)
        return tuple(one._replace(box=moved(one.box), options=()) for one in inside)

    tables = (one._replace(box=moved(one.box), columns=own(one.columns)) for one in form.tables)
    # An archive's banner above or below the book varies from scan to scan.
    levels, reach = np.ravel([one.box[1::2] for one in form.all_fields]), _BANNER * len(form.image)
    rows = np.arange(len(form.image)).clip(int(levels.min() - reach), int(levels.max() + reach))
    image = np.ascontiguousarray(form.image[rows, start:stop])
    return Form(image, own(form.fields), tuple(one for one in tables if one.columns))


def _from_canvas(
    warp: Warp, scale: float, start: int, own_scale: float, corner: np.ndarray
) -> Callable[[Points], Points]:
    return lambda points: warp((points / scale - [start, 0]) * own_scale) + corner
