"""The command line: its flags, and what each command prints. Importing this does not load torch."""

from ._commands import run
from ._flags import in_flags
from ._options import parse
