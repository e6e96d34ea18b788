"""Starts the `stagestruct` program. It stands outside the package, which takes seconds to import.

JAX can swallow a Ctrl-C while it is imported, and XLA cannot be stopped while it compiles.
"""

import os
import signal
import sys
from contextlib import suppress
from typing import Any, NoReturn


def _abort(*_: Any) -> NoReturn:
    os.write(2, b"\nAborted!\n")
    os._exit(1)


def main() -> None:
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, _abort)
    from stagestruct.cli.main import main as program
    from stagestruct.engine.background import is_compiling

    signal.signal(signal.SIGINT, usual)
    try:
        program()
    except SystemExit as leaving:
        signal.signal(signal.SIGINT, _abort)
        # By now every file is closed. Python would wait for XLA, whose result nobody needs.
        if isinstance(leaving.code, int) and (leaving.code or is_compiling()):
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError):
                    stream.flush()
            os._exit(leaving.code)
        raise
