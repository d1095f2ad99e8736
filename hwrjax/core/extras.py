"""Libraries that few users need, and that come only with an extra."""

from importlib import import_module
from types import ModuleType

from hwrjax.errors import HwrjaxError


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """The module, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise HwrjaxError(
            f"{purpose} needs {package}, which the extra `{extra}` adds. Install it with: "
            f'pip install "hwrjax[{extra}]"'
        ) from error
