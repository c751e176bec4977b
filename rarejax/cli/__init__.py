"""The `rarejax` command: flags in, tables and JSON out."""

import os
import sys
from collections.abc import Sequence

from .flags import UsageError, parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 2 on bad input or a lost process, and 130 after Ctrl-C."""
    try:
        args = parser().parse_args(argv)
        from . import commands  # Imports JAX, which `--help` should not wait for.

        return commands.run(args)
    except (UsageError, ValueError) as error:
        print("rarejax:", " ".join(str(error).splitlines()), file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        print(f"rarejax: {error.filename or 'output'}: {error.strerror}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("rarejax: interrupted", file=sys.stderr)
        return 130
