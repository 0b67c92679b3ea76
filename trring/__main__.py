"""``python -m trring``."""

import sys

from trring._cli import main

if __name__ == "__main__":
    sys.exit(main())
