"""Finds where a rectangle of the picture as it is shown lies among the stored pixels."""

from pnlm.options import OptionError

from ..formats import row_order
from ..formats.metadata import orientation
from ..formats.picture import Picture

Ends = tuple[tuple[int, int], ...]  # These are the ends of the rows, and those of the columns.


def as_stored(shown: Ends, picture: Picture) -> Ends:
    """Undo the picture's turn, and the development of a raw file."""
    frame = picture.development.frame if picture.development else picture.frames[0]
    return undo_turn(shown, frame.shape, row_order.turn_for_display(picture, frame), picture)


def undo_turn(
    shown: Ends, shape: tuple[int, ...], turn: int, picture: Picture | None = None
) -> Ends:
    """Return the rectangle in a stored frame of this shape, which is shown with this turn."""
    (rows, columns), (height, width, _) = shown, row_order.turned_shape(shape, turn)
    if rows[1] > height or columns[1] > width:
        problem = f"reaches beyond the picture's {width} × {height} pixels"
        raise OptionError("noise_region", f"{problem}; give an area within")
    stored = orientation.stored_region((slice(*rows), slice(*columns)), shape, turn)
    ends = [(part.start, part.stop) for part in stored]
    if picture and picture.development:  # A corner's samples lie around it, so take their middle.
        corners = ((slice(y, y), slice(x, x)) for y, x in zip(*ends, strict=True))
        around = zip(*map(picture.development.samples_for, corners), strict=True)
        ends = [((a.start + a.stop) // 2, (b.start + b.stop) // 2) for a, b in around]
    return tuple(ends)
