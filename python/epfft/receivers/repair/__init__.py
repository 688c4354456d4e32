# SPDX-License-Identifier: GPL-3.0-or-later
"""The repair of damaged samples, which all single-carrier receivers share.

    raw = clip(signal + I/Q image + tones + noise + impulses)

`symptoms` is the test of fit that calls for it. `loop` runs EP between the raw samples and a receiver, which
has only to predict them. `stretches` leads from raw samples through the front end, and back.
`known_channel` is the receiver for blocks whose taps are given.
"""
