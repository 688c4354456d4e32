# SPDX-License-Identifier: GPL-3.0-or-later
"""What users state: constellations, and the checks of their arguments."""
