"""Round sizes up to a few values, so that few shapes are ever compiled."""

_HUGE, _HUGE_STEP = 2**22, 2**20


def bucket(size: int, *, smallest: int = 16) -> int:
    """The first of `smallest` times 1, 1.5, 2, 3, 4, 6, ... that holds `size`.

    Huge sizes take finer steps, as their padding would cost more than compiling does.
    """
    if size > _HUGE:
        return size + -size % _HUGE_STEP
    power = smallest
    while power * 3 // 2 < size:
        power *= 2
    return power if size <= power else power * 3 // 2
