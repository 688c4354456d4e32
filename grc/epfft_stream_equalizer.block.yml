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
-   id: symbol_map
    label: Symbol Map
    dtype: raw
    default: None
    options: [None, 'True', 'False']
    option_labels: [Ignore and warn, Follow, Ignore]
    hide: ${ 'part' if symbol_map is None else 'none' }
-   id: training_sequence
    label: Training Sequence
    dtype: raw
    default: [1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]
-   id: n_taps
    label: Number of Taps
    dtype: int
    default: '4'
-   id: n_precursors
    label: Number of Precursors
    dtype: int
    default: '0'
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
-   id: exact_sps
    label: Exact Samples per Symbol
    category: Front End
    dtype: real
    default: '0'
    hide: ${ 'none' if exact_sps else 'part' }
-   id: real_input
    label: Real Input
    category: Front End
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: center
    label: Center Frequency
    category: Front End
    dtype: real
    default: '0'
    hide: ${ 'none' if center else 'part' }
-   id: rolloff
    label: Matched Filter Roll-off
    category: Front End
    dtype: raw
    default: None
    hide: ${ 'part' if rolloff is None else 'none' }
-   id: max_clock_offset
    label: Max Clock Offset
    category: Front End
    dtype: real
    default: '0'
    hide: ${ 'none' if max_clock_offset else 'part' }
-   id: output_llrs
    label: LLR Output
    category: Ports
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: fec_llrs
    label: LLR Format
    category: Ports
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [True LLRs, For gr-fec]
    hide: ${ ('none' if fec_llrs else 'part') if output_llrs else 'all' }
-   id: output_symbols
    label: Symbol Output
    category: Ports
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: n_antennas
    label: Antennas
    category: Ports
    dtype: int
    default: '1'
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
-   id: repair
    label: Repair Damage
    category: Tuning
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: ${ 'float' if real_input else 'complex' }
    multiplicity: ${ min(n_antennas, 8) }
-   id: config
    domain: message
    optional: true

# Companion numbers hidden stream ports too, while the block closes the gaps. So a port that is switched off
# turns into a hidden message port, which takes no number.
outputs:
-   label: out
    domain: stream
    dtype: complex
-   label: llr
    domain: stream
    dtype: ${ 'float' if output_llrs else 'message' }
    hide: ${ not output_llrs }
-   label: symbols
    domain: stream
    dtype: ${ 'complex' if output_symbols else 'message' }
    hide: ${ not output_symbols }
-   id: channel
    domain: message
    optional: true

# The block is built as the flowgraph would build it, and what its constructor refuses is shown.
asserts:
- ${ 'epfft' not in globals() or __import__('gnuradio.epfft.blocks._companion', fromlist=['check']).check() }

templates:
    imports: from gnuradio import epfft
    make: |-
        epfft.stream_equalizer(
            constellation=${constellation},
            training_sequence=${training_sequence},
            n_taps=${n_taps},
            taps=${taps},
            training_start_tag=${training_start_tag},
            sps=(${exact_sps}) or (${sps}),
            n_precursors=${n_precursors},
            output_llrs=${output_llrs},
            max_offset=${max_offset},
            window=${window},
            solver=${solver},
            rolloff=${rolloff},
            center=${center},
            max_clock_offset=${max_clock_offset},
            real_input=${real_input},
            output_symbols=${output_symbols},
            repair=${repair},
            n_antennas=${n_antennas},
            symbol_map=${symbol_map},
            fec_llrs=${fec_llrs})
    callbacks:
    - set_taps(${taps})

documentation: |-
    Takes the place of the Linear or Decision Feedback Equalizer on an endless stream. It starts from training, from given taps or blind, and tracks the channel from its own decisions. It recovers from a loss at the next training, or blind by itself.

    Parameters
        Constellation: a constellation object or a list of points.
        Symbol Map: what to do with that of a constellation object. Follow gives the bits that went into a Constellation Modulator. Ignore gives a point's index, as for a Constellation Encoder. Ignore and warn also says so, if the map would change the bits.
        Training Sequence: its symbols, on the scale of the constellation. Best at least three times as long as the channel. With () and no Starting Taps the stream starts blind, turned by any angle that leaves the constellation as it is.
        Number of Taps: the length of the channel (not of an equalizer) in samples, precursors included. For a blind start, 0 means 12 symbols.
        Starting Taps: a channel to start from, or () to wait for training. With them, the training may be empty and Number of Taps 0.
        Training Start Tag: the key of the tag on the sample where the response to the first training symbol begins.
        Samples per Symbol: from 2 on, no timing recovery is needed in front.
        Exact Samples per Symbol: takes its place unless it is 0, for a rate that is no whole number, such as 11025 / 2400.
        Number of Precursors: how many of the taps come before the tag. Behind a Correlation Estimator, which marks the strongest path, try a third of them.
        LLR Output, Symbol Output: add the ports llr and symbols.
        LLR Format: For gr-fec gives a quarter of the true LLRs, within ±2.65, which is the range that its decoders take.
        Real Input: take floats, as from a sound card.
        Center Frequency: where the signal lies, in cycles a sample.
        Matched Filter Roll-off: of the root-raised-cosine filter that the samples still need. With None, the pulse is part of the channel.
        Max Clock Offset: the largest relative error of the symbol rate to follow, such as 1e-4.
        Max Carrier Offset: the largest to look for, in cycles a symbol.
        Window: the most symbols detected at a time; 0 chooses about 16000. Fewer lag less, and cost more CPU time.
        Solver: auto suits nearly all cases; uniform never spends extra time on hard channels.
        Repair Damage: look for impulses, clipping, DC, tones and an I/Q image, and undo them. The tag damage says what was found.
        Antennas: how many inputs, from 1 to 8. They are combined, and an interferer that reaches several is rejected. Tags count on the first. The channel PDU has their taps one after another. So do Starting Taps.

    Ports
        in: samples.
        out: a soft symbol (posterior mean) for each symbol period, or with a Max Clock Offset for each symbol sent, training included; 0 until the channel is known. It lags by up to a window, without a shift.
        llr: a float for each bit, most significant first, positive for 1, and 0 where nothing is known.
        symbols: equalized but not drawn to the points, for a Constellation Sink or an EVM Measurement.
        channel: a PDU of taps for each window, with snr_db, noise_var, frequency_offset and offset. A QT GUI Time Sink of type Complex Message plots it.
        config: a dictionary or pair with taps.

    Tags
        All tags pass to the symbol of their sample. taps restarts the tracking there.
        bad_input marks where samples were not_finite, huge, silent or clipped, a tag had no_training,
        the symbols were a poor_fit, or there is a clock_offset beyond the largest.

file_format: 1
