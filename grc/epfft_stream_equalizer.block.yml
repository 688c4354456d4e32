# SPDX-License-Identifier: GPL-3.0-or-later
id: epfft_stream_equalizer
label: EP-FFT Stream Equalizer
category: '[EP-FFT]'
flags: [python]

parameters:
-   id: constellation
    label: Constellation
    dtype: raw
    default: (-1, 1)
-   id: training_sequence
    label: Training Sequence
    dtype: raw
    default: [1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]
-   id: n_taps
    label: Channel Taps
    dtype: int
    default: '4'
-   id: taps
    label: Starting Taps
    dtype: raw
    default: ()
-   id: training_start_tag
    label: Training Start Tag
    dtype: string
    default: corr_start
-   id: sps
    label: Samples per Symbol
    dtype: int
    default: '1'
-   id: n_precursors
    label: Precursor Taps
    dtype: int
    default: '0'
-   id: output_llrs
    label: LLR Output
    dtype: bool
    default: 'False'
    hide: part
-   id: max_offset
    label: Max Carrier Offset
    category: Tuning
    dtype: real
    default: '0.01'
    hide: part
-   id: window
    label: Window
    category: Tuning
    dtype: int
    default: '0'
    hide: part
-   id: solver
    label: Solver
    category: Tuning
    dtype: enum
    default: '"auto"'
    options: ['"auto"', '"uniform"', '"gabp"']
    option_labels: [auto, uniform, gabp]
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: complex
-   id: config
    domain: message
    optional: true

outputs:
-   label: out
    domain: stream
    dtype: complex
-   label: llr
    domain: stream
    dtype: float
    hide: ${ not output_llrs }
-   id: channel
    domain: message
    optional: true

asserts:
- ${ 0 <= n_taps <= 1024 and len(taps) <= (n_taps or 1024) }
- ${ 0 <= n_precursors < (n_taps or len(taps)) }
- ${ len(taps) > 0 or len(training_sequence) > 0 }
- ${ sps in (1, 2) }
- ${ len(training_start_tag) > 0 }
- ${ 0 <= max_offset <= 0.1 }
- ${ window == 0 or 128 <= window <= 65536 }

templates:
    imports: from gnuradio import epfft
    make: |-
        epfft.stream_equalizer(
            constellation=${constellation},
            training_sequence=${training_sequence},
            n_taps=${n_taps},
            taps=${taps},
            training_start_tag=${training_start_tag},
            sps=${sps},
            n_precursors=${n_precursors},
            output_llrs=${output_llrs},
            max_offset=${max_offset},
            window=${window},
            solver=${solver})
    callbacks:
    - set_taps(${taps})

documentation: |-
    Takes the place of the Linear or Decision Feedback Equalizer on an endless stream. It starts from training or given taps, tracks the channel from its own decisions, and recovers from a loss at the next training.

    Parameters
        Constellation: a constellation object or a list of points.
        Training Sequence: its symbols, on the scale of the constellation. Best at least three times as long as the channel.
        Channel Taps: the length of the channel (not of an equalizer) in samples, precursors included.
        Starting Taps: a channel to start from, or () to wait for training. With them, the training may be empty and Channel Taps 0.
        Training Start Tag: the key of the tag on the sample where the response to the first training symbol begins.
        Samples per Symbol: 1 or 2. With 2, no timing recovery is needed while the clocks stay within the taps.
        Precursor Taps: how many of the taps come before the tag. Behind a Correlation Estimator, which marks the strongest path, try a third of them.
        LLR Output: add the llr port.
        Max Carrier Offset: the largest to look for, in cycles a symbol.
        Window: the most symbols detected at a time; 0 chooses about 16000. Fewer lag less, and cost more CPU time.
        Solver: auto suits nearly all cases; uniform never spends extra time on hard channels.

    Ports
        in: samples.
        out: a soft symbol (posterior mean) for each symbol period, training included; 0 until the channel is known. It lags by up to a window, without a shift.
        llr: a float for each bit, most significant first, positive for 1, and 0 where nothing is known.
        channel: a PDU of taps for each window, with snr_db, noise_var, frequency_offset and offset. A QT GUI Time Sink of type Complex Message plots it.
        config: a dictionary or pair with taps.

    Tags
        All tags pass to the symbol of their sample. taps restarts the tracking there.
        bad_input marks where samples were not_finite, huge, silent or clipped, a tag had no_training,
        or the symbols were a poor_fit.

file_format: 1
