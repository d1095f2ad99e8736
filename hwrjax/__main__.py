"""The `hwrjax` command, and `python -m hwrjax`."""

import gc


def main() -> None:
    """Run the command line."""
    # What is imported lives until the end, so no collection need ever look at it.
    gc.disable()
    from hwrjax.cli.commands import app
    from hwrjax.ops.placement import share_accelerators

    share_accelerators()
    gc.freeze()
    # Tracing makes many objects that last, and the collector would keep walking over them.
    gc.set_threshold(20_000)
    gc.enable()
    # On Windows, Typer would take a pattern such as [a-z]* for the names of files.
    app(prog_name="hwrjax", windows_expand_args=False)


if __name__ == "__main__":
    main()
