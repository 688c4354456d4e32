# SPDX-License-Identifier: GPL-3.0-or-later
"""Seeded, ordinary links, and the checks that our receivers must pass on each. See docs/survey.md."""
