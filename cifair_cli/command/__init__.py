"""The command line. Importing this does not load torch.

`_options.py` has the flags, `_commands.py` runs each command, and `_text.py` words the results for the terminal.
"""

from ._commands import run
from ._options import in_flags, parse
