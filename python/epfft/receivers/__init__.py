# SPDX-License-Identifier: GPL-3.0-or-later
"""Radio problems stated as factors. Nothing here needs GNU Radio."""
