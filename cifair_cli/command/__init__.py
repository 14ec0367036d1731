"""The command line: its flags, and what each command prints. Importing this does not load torch."""

from ._commands import run
from ._options import in_flags, parse
