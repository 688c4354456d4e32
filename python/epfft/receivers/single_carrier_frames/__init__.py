# SPDX-License-Identifier: GPL-3.0-or-later
"""From raw samples to the frames of a single carrier, through fading.

`receiver` joins the front end, the search and the rhythm of `sync`, and hands batches of frames to
`attempts`. Those walk along them, a `layout` of a window at a time. A window's `channel` is learned from its
`pilots`, its `carrier` is followed through long data, and then `passes` of detection and learning take turns.
`arrays` runs all that on a whole array.

Samples are [B, S, m], with a branch for each of the S samples of a symbol period, and have about unit power.
So have the m + L - 1 symbols that reach them.
"""

from .arrays import receive_frames

__all__ = ["receive_frames"]
