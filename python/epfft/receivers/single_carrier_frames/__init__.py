# SPDX-License-Identifier: GPL-3.0-or-later
"""From raw samples to the frames of a single carrier, through fading.

`receiver` joins the front end, the search and the rhythm of `sync`, and hands batches of frames to
`attempts`. Each is a `walk` along them, a `window` of some `layout` at a time. Its `channel` comes from the
`link` or the `pilots`, and its `carrier` and `timing` are followed. `passes` of detection and learning lead
to its `solution`, which `repairing` finds again from the `buffer`'s raw samples if they are damaged. With
several antennas, `rejection` then looks for an interferer. Then come the `verdict`, the `decisions` and the
`results`. `arrays` runs all that on a whole array.

Samples are [B, S, m], with a branch for each of the S samples of a symbol period, and have about unit power.
So have the m + L - 1 symbols that reach them. Within a window, each antenna of each frame is a row, with its
own level, paths and noise. The rows of a frame share their symbols, phase and clock.
"""

from .arrays import receive_frames

__all__ = ["receive_frames"]
