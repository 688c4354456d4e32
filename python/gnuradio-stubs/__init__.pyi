# SPDX-License-Identifier: GPL-3.0-or-later
# GNU Radio's package spans folders by extend_path, which type checkers do not follow. Without this stub,
# Pyright misses gnuradio.epfft outside GNU Radio's own folder, and mypy misses GNU Radio's modules beside it.
from typing import Any

import gnuradio.analog as analog
import gnuradio.audio as audio
import gnuradio.blocks as blocks
import gnuradio.channels as channels
import gnuradio.digital as digital
import gnuradio.dtv as dtv
import gnuradio.eng_arg as eng_arg
import gnuradio.eng_notation as eng_notation
import gnuradio.fec as fec
import gnuradio.fft as fft
import gnuradio.filter as filter
import gnuradio.gr as gr
import gnuradio.gr_unittest as gr_unittest
import gnuradio.iio as iio
import gnuradio.network as network
import gnuradio.pdu as pdu
import gnuradio.qtgui as qtgui
import gnuradio.soapy as soapy
import gnuradio.trellis as trellis
import gnuradio.uhd as uhd
import gnuradio.video_sdl as video_sdl
import gnuradio.vocoder as vocoder
import gnuradio.wavelet as wavelet
import gnuradio.zeromq as zeromq

# fmt: off
__all__ = [
    "analog", "audio", "blocks", "channels", "digital", "dtv", "eng_arg", "eng_notation", "fec", "fft",
    "filter", "gr", "gr_unittest", "iio", "network", "pdu", "qtgui", "soapy", "trellis", "uhd", "video_sdl",
    "vocoder", "wavelet", "zeromq",
]
# fmt: on

def __getattr__(name: str) -> Any: ...  # Other out-of-tree modules.
