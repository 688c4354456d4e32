# SPDX-License-Identifier: GPL-3.0-or-later
"""What mypy makes of a user's scripts, with none of this project's settings."""

import inspect
import re
import subprocess
import sys

from gnuradio import epfft

IMPORTS = {
    "from gnuradio import epfft": "epfft.",
    "import gnuradio.epfft": "gnuradio.epfft.",
    f"from gnuradio.epfft import {', '.join(epfft.__all__)}": "",
}
# Each @ becomes the prefix that the import gives. A line that must fail ends with the code of its error.
SCRIPT = """
import numpy as np
from gnuradio import blocks, gr

samples, points = np.zeros(64, complex), np.array([-1.0, 1.0])
result = @equalize(samples, [1, 0.5], 0.1, points, 60)
block = @isi_equalizer(64, 60, [1, 0.5], noise_var=0.1)
gr.top_block().connect(blocks.null_source(8), block)
print(result.llr.shape, @backend().upper())

@equalize(samples, [1, 0.5], 0.1, points, n_symbols="many")  # arg-type
@equalize(samples, [1, 0.5], 0.1, points, symbols=60)  # call-arg
@isi_equalizer(fft_len="long")  # arg-type
@ofdm_rx(fft_length=64)  # call-arg
result.llrs  # attr-defined
result.llr.shap  # attr-defined
@equalize_burst(samples, points, points, 4, 50).llr.shap  # attr-defined
@equalize_stream(samples, points, points, 4).llr.shap  # attr-defined
@estimate_channel(samples, samples, False, points).llr.shap  # attr-defined
@receive_frames(samples, @Frame(samples, samples, points), 2).llr.shap  # attr-defined
@infer(@Gaussian(samples, 1.0), @Gaussian(samples, 1.0)).time.mean.shap  # attr-defined
"""
MISSPELT = (
    "from gnuradio import epfft\nepfft.equalise",
    "import gnuradio.epfft\ngnuradio.epfft.equalise",
    "from gnuradio.epfft import equalise",
)


def _arguments(value):
    """The names of the arguments, as the running code has them."""
    if inspect.isclass(value) and not inspect.isfunction(value.__init__):
        return []
    parameters = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters
    return [name for name, p in parameters.items() if name != "self" and "VAR" not in p.kind.name]


def assert_mypy_sees_the_interface(python, folder):
    """Check scripts in `folder` against the gr-epfft that this interpreter finds."""
    scripts = [f"{text}  # attr-defined" for text in MISSPELT]
    for line, prefix in IMPORTS.items():
        revealed = "".join(f"reveal_type(@{name})  # {name}\n" for name in epfft.__all__)
        scripts.append(line + (SCRIPT + revealed).replace("@", prefix))
    lines = {}
    for index, script in enumerate(scripts):
        (folder / f"user{index}.py").write_text(script + "\n")
        lines |= {f"user{index}.py:{row}": text for row, text in enumerate(script.split("\n"), 1)}
    command = [sys.executable, "-m", "mypy", "--config-file=", f"--python-executable={python}"]
    files = [file.name for file in folder.glob("user*.py")]
    done = subprocess.run([*command, *files], cwd=folder, capture_output=True, text=True, check=False)

    marks = {place: text.partition("  # ")[2] for place, text in lines.items() if "  # " in text}
    errors = dict(re.findall(r"^(\S+:\d+): error: .*\[(.*)\]$", done.stdout, re.MULTILINE))
    assert errors == {place: x for place, x in marks.items() if x not in epfft.__all__}, (
        done.stdout + done.stderr
    )
    types = dict(re.findall(r'^(\S+:\d+): note: Revealed type is "(.*)"$', done.stdout, re.MULTILINE))
    for place, name in marks.items():
        if name in epfft.__all__:
            assert types[place].startswith("def (") and not types[place].endswith("-> Any"), name
            seen = re.findall(r"(?:\(|, )(\w+): ", types[place])
            assert seen == _arguments(getattr(epfft, name)), name
