# SPDX-License-Identifier: GPL-3.0-or-later
"""Gaussians, factors, the EP loop and its solvers. Needs NumPy and SciPy only."""
