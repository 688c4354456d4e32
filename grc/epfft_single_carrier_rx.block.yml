# SPDX-License-Identifier: GPL-3.0-or-later
id: epfft_single_carrier_rx
label: EP-FFT Single-Carrier Receiver
category: '[EP-FFT]'
flags: [python]

parameters:
-   id: type
    label: Input Type
    dtype: enum
    default: complex
    options: [complex, float]
    option_labels: [Complex, Float]
    hide: part
-   id: layout
    label: Frame Layout
    dtype: enum
    default: preamble
    options: [preamble, frame]
    option_labels: [Preamble and payload, Frame object]
    hide: part
-   id: preamble
    label: Preamble Symbols
    dtype: complex_vector
    default: [1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, -1, 1, -1, -1, -1, -1, 1, -1, 1, -1, 1, 1, 1, -1, 1, 1, -1, -1, -1]
    hide: ${ 'none' if layout == 'preamble' else 'all' }
-   id: payload_len
    label: Payload Length
    dtype: int
    default: '256'
    hide: ${ 'none' if layout == 'preamble' else 'all' }
-   id: constellation
    label: Constellation
    dtype: raw
    default: (-1, 1)
    hide: ${ 'none' if layout == 'preamble' else 'all' }
-   id: symbol_map
    label: Symbol Map
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: [Follow, Ignore]
    hide: ${ ('part' if symbol_map else 'none') if layout == 'preamble' else 'all' }
-   id: frame
    label: Frame
    dtype: raw
    default: epfft.Frame([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1] + [0] * 64, [1] * 77, (-1, 1))
    hide: ${ 'none' if layout == 'frame' else 'all' }
-   id: sps
    label: Samples per Symbol
    dtype: real
    default: '4'
-   id: delay_spread
    label: Longest Echo (symbols)
    dtype: real
    default: '8'
-   id: pulse
    label: Matched Filter
    category: Front End
    dtype: enum
    default: rrc
    options: [rrc, none]
    option_labels: [Root raised cosine, None]
    hide: part
-   id: rolloff
    label: Roll-off
    category: Front End
    dtype: real
    default: '0.35'
    hide: ${ 'none' if pulse == 'rrc' else 'all' }
-   id: center
    label: Center Frequency
    category: Front End
    dtype: real
    default: '0'
-   id: fec_llrs
    label: LLR Format
    category: Ports
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [True LLRs, For gr-fec]
    hide: ${ 'none' if fec_llrs else 'part' }
-   id: length_tag_key
    label: Length Tag Key
    category: Ports
    dtype: string
    default: packet_len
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
-   id: max_clock_offset
    label: Max Clock Offset
    category: Tuning
    dtype: real
    default: 1e-4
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
    dtype: ${ type }
    multiplicity: ${ min(n_antennas, 8) }

outputs:
-   label: out
    domain: stream
    dtype: complex
-   label: llr
    domain: stream
    dtype: float
    optional: true
-   label: symbols
    domain: stream
    dtype: complex
    optional: true
-   id: channel
    domain: message
    optional: true

# The first two keep the lists below from filling the memory, and speak in the dialog's terms. Then the block is
# built as the flowgraph would build it, and what its constructor refuses is shown.
asserts:
- ${ layout == 'frame' or 1 <= payload_len <= 2 ** 20 - len(preamble) }
- ${ layout == 'frame' or sum(symbol != 0 for symbol in preamble) >= 8 }
- ${ 'epfft' not in globals() or __import__('gnuradio.epfft.blocks._companion', fromlist=['check']).check() }

templates:
    imports: from gnuradio import epfft
    make: |-
        epfft.single_carrier_rx(
        % if layout == 'frame':
            frame=${frame},
        % else:
            frame=epfft.Frame(
                [*${preamble}] + [0] * (${payload_len}),
                [0] * len(${preamble}) + [1] * (${payload_len}),
                ${constellation},
                symbol_map=${symbol_map}),
        % endif
            sps=${sps},
            rolloff=${rolloff if pulse == 'rrc' else None},
            center=${center},
            max_offset=${max_offset},
            max_clock_offset=${max_clock_offset},
            delay_spread=${delay_spread},
            output_symbols=True,
            real_input=${type == 'float'},
            length_tag_key=${length_tag_key},
            repair=${repair},
            n_antennas=${n_antennas},
            fec_llrs=${fec_llrs})

documentation: |-
    Finds and receives frames in raw samples from a radio or a sound card, through echoes and fading. It needs no filter, correlator, AGC or loop in front.

    Parameters
        Frame Layout: a preamble and a payload, or an epfft.Frame for midambles, probes, headers and scramblers.
        Preamble Symbols: on the scale of the constellation. At least 8, and better 30 or more.
        Payload Length: how many symbols follow the preamble.
        Constellation: the payload's, as a constellation object or a list of points.
        Symbol Map: what to do with that of a constellation object. Follow gives the bits that went into a Constellation Modulator. Ignore gives a point's index, as for a Constellation Encoder.
        Samples per Symbol: the sample rate over the symbol rate. It need not be whole.
        Matched Filter, Roll-off: the sender's pulse. With None, the pulse is learned as part of the channel.
        Center Frequency: the signal's frequency over the sample rate.
        Longest Echo: how long after the first path the last may come.
        LLR Format: For gr-fec gives a quarter of the true LLRs, within ±2.65, which is the range that its decoders take.
        Max Carrier Offset: the largest to look for, in cycles a symbol.
        Max Clock Offset: the largest relative error of Samples per Symbol.
        Repair Damage: look for impulses, clipping, DC, tones and an I/Q image, and undo them. The tag damage says what was found.
        Antennas: how many inputs, from 1 to 8. They are combined, and an interferer that reaches several is rejected. Tags count on the first. The channel PDU has their taps one after another.

    Ports
        in: samples.
        out: each frame's data symbols (posterior means), with a length tag.
        llr: a float for each of their bits, most significant first and positive for 1.
        symbols: the same symbols, equalized but not drawn to the points. Plot these.
        channel: a PDU of taps for each frame, with offset (its first sample), snr_db, frequency_offset, noise_var and reliable.

    Tags
        Tags within a frame move to its first item.
        bad_input marks a frame that was not_finite, huge or silent, or had a poor_fit or a slip. no_training marks one that only the rhythm of its neighbours has placed.

file_format: 1
