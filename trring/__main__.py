"""``python -m trring``."""

import sys

from trring._cli.__init__ import main

if __name__ == "__main__":
    sys.exit(main())
