# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbol detection on known channels with intersymbol interference."""

from .detection import detect
from .link import equalize
from .result import Equalized

__all__ = ["Equalized", "detect", "equalize"]
