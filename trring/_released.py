"""The modules in which released pickles look for `Info` and `ToleranceWarning`."""

import sys

from trring._base import info
from trring._check import tolerance

sys.modules["trring._kernels.info"] = sys.modules["trring._svd.result"] = info
sys.modules["trring._kernels.tolerance"] = tolerance
