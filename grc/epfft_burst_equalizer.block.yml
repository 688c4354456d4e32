# SPDX-License-Identifier: GPL-3.0-or-later
id: epfft_burst_equalizer
label: EP-FFT Burst Equalizer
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
-   id: payload_len
    label: Payload Length
    dtype: int
    default: '256'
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
-   id: length_tag_key
    label: Length Tag Key
    dtype: string
    default: packet_len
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
- ${ 1 <= n_taps <= min(1024, sps * len(training_sequence)) }
- ${ 0 <= n_precursors < n_taps }
- ${ 1 <= payload_len <= 2 ** 24 }
- ${ len(length_tag_key) > 0 }
- ${ sps in (1, 2) }
- ${ len(training_start_tag) > 0 }
- ${ 0 <= max_offset <= 0.1 }
- ${ window == 0 or 128 <= window <= 65536 }

templates:
    imports: from gnuradio import epfft
    make: |-
        epfft.burst_equalizer(
            constellation=${constellation},
            training_sequence=${training_sequence},
            n_taps=${n_taps},
            payload_len=${payload_len},
            training_start_tag=${training_start_tag},
            sps=${sps},
            n_precursors=${n_precursors},
            output_llrs=${output_llrs},
            length_tag_key=${length_tag_key},
            max_offset=${max_offset},
            window=${window},
            solver=${solver})
    callbacks:
    - set_payload_len(${payload_len})
    - set_training_sequence(${training_sequence})

documentation: |-
    Receives bursts of training and payload over an unknown channel. It learns taps, noise and carrier offset from each burst's training, and refines them with its payload.

    Parameters
        Constellation: a constellation object or a list of points.
        Training Sequence: its symbols, on the scale of the constellation. Best at least three times as long as the channel.
        Channel Taps: the length of the channel (not of an equalizer) in samples, precursors included.
        Payload Length: the symbols after the training.
        Training Start Tag: the key of the tag on the sample where the response to the first training symbol begins.
        Samples per Symbol: 1 or 2. With 2, no timing recovery is needed while the clocks stay within the taps.
        Precursor Taps: how many of the taps come before the tag. Behind a Correlation Estimator, which marks the strongest path, try a third of them.
        LLR Output: add the llr port.
        Max Carrier Offset: the largest to look for, in cycles a symbol.
        Window: the most symbols detected at a time; 0 chooses about 16000. Fewer lag less, and cost more CPU time.
        Solver: auto suits nearly all cases; uniform never spends extra time on hard channels.
        Length Tag Key: of the tag that gives each output burst's length.

    Ports
        in: samples.
        out: the payload's soft symbols (posterior means).
        llr: a float for each bit, most significant first, positive for 1, and 0 where nothing is known.
        channel: a PDU of taps for each burst, with snr_db, noise_var, frequency_offset and offset. A QT GUI Time Sink of type Complex Message plots it.
        config: a dictionary or pair with payload_len or training_sequence.

    Tags
        payload_len and training_sequence apply from the burst that they are on or before.
        Tags on a burst's training move to its first output item, and those on its payload to their symbols.
        bad_input marks a burst that was not_finite, huge, silent, clipped or truncated, or had no_training
        or a poor_fit.

file_format: 1
