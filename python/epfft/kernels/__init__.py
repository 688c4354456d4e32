# SPDX-License-Identifier: GPL-3.0-or-later
"""The inner loops in NumPy: each is the twin of the C++ kernel of its name, and its reference in tests.

Kernels take positional arguments, and touch only the batch rows listed in `rows` (int64).
"""
