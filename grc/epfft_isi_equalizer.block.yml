# SPDX-License-Identifier: GPL-3.0-or-later
id: epfft_isi_equalizer
label: EP-FFT ISI Equalizer
category: '[EP-FFT]'
flags: [python]

parameters:
-   id: fft_len
    label: Block Length
    dtype: int
    default: '1024'
-   id: n_symbols
    label: Symbols per Block
    dtype: int
    default: '1000'
-   id: taps
    label: Taps
    dtype: complex_vector
    default: (1,)
-   id: noise_var
    label: Noise Variance
    dtype: real
    default: '0.1'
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
-   id: solver
    label: Solver
    dtype: enum
    default: '"auto"'
    options: ['"auto"', '"uniform"', '"gabp"', '"exact"', '"flooding"', '"layered"']
    option_labels: [auto, uniform, gabp, exact, flooding, layered]
-   id: output_variances
    label: Variance Output
    category: Ports
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: output_decisions
    label: Decision Output
    category: Ports
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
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
-   id: prior_llr
    label: Prior LLR Input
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
-   id: iterations
    label: Iterations
    category: Tuning
    dtype: raw
    default: None
    hide: part
-   id: damping
    label: Damping
    category: Tuning
    dtype: raw
    default: None
    hide: part
-   id: tolerance
    label: Tolerance
    category: Tuning
    dtype: raw
    default: None
    hide: part
-   id: threads
    label: Threads
    category: Tuning
    dtype: int
    default: '1'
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
    dtype: complex
    vlen: ${ fft_len }
    multiplicity: ${ min(n_antennas, 8) }
-   label: prior
    domain: stream
    dtype: float
    vlen: &llrs ${ n_symbols * (len(constellation.points() if hasattr(constellation, 'points') else constellation) - 1).bit_length() }
    hide: ${ not prior_llr }
-   id: config
    domain: message
    optional: true

# Companion numbers hidden stream ports too, while the block closes the gaps. So a port that is switched off
# turns into a hidden message port, which takes no number.
outputs:
-   label: mean
    domain: stream
    dtype: complex
    vlen: ${ n_symbols }
-   label: var
    domain: stream
    dtype: ${ 'float' if output_variances else 'message' }
    vlen: ${ n_symbols }
    hide: ${ not output_variances }
-   label: decisions
    domain: stream
    dtype: ${ ('byte' if len(constellation.points() if hasattr(constellation, 'points') else constellation) <= 256 else 'short') if output_decisions else 'message' }
    vlen: ${ n_symbols }
    hide: ${ not output_decisions }
-   label: llr
    domain: stream
    dtype: ${ 'float' if output_llrs else 'message' }
    vlen: *llrs
    hide: ${ not output_llrs }

# The block is built as the flowgraph would build it, and what its constructor refuses is shown.
asserts:
- ${ 'epfft' not in globals() or __import__('gnuradio.epfft.blocks._companion', fromlist=['check']).check() }

templates:
    imports: from gnuradio import epfft
    make: |-
        epfft.isi_equalizer(
            fft_len=${fft_len},
            n_symbols=${n_symbols},
            taps=${taps},
            noise_var=${noise_var},
            constellation=${constellation},
            solver=${solver},
            output_variances=${output_variances},
            output_decisions=${output_decisions},
            output_llrs=${output_llrs},
            prior_llr=${prior_llr},
            iterations=${iterations},
            damping=${damping},
            tolerance=${tolerance},
            threads=${threads},
            repair=${repair},
            n_antennas=${n_antennas},
            symbol_map=${symbol_map},
            fec_llrs=${fec_llrs})
    callbacks:
    - set_taps(${taps})
    - set_noise_var(${noise_var})
    - set_solver(${solver})

documentation: |-
    Detects blocks of symbols that went through a known channel, nearly as well as the optimal detector.

    Parameters
        Block Length: the samples in a block, after removing any cyclic prefix.
        Symbols per Block: how many of them were sent as symbols; the rest were zeros. With a cyclic prefix, the block length.
        Taps: the impulse response. Received = taps convolved with symbols, with no conjugate.
        Noise Variance: the noise power of one complex sample. 0 estimates it from the samples, at several times the cost.
        Constellation: a constellation object or a list of points.
        Symbol Map: what to do with that of a constellation object. Follow gives the bits that went into a Constellation Modulator. Ignore gives a point's index, as for a Constellation Encoder. Ignore and warn also says so, if the map would change the bits.
        Solver: auto suits nearly all cases. gabp, flooding and layered need a block length that is a power of two.
        Variance Output, Decision Output, LLR Output, Prior LLR Input: add the ports var, decisions, llr and prior.
        LLR Format: For gr-fec gives a quarter of the true LLRs, within ±2.65, which is the range that its decoders take.
        Iterations, Damping, Tolerance: None leaves them to the solver.
        Threads: how many share the work. The output does not depend on it.
        Repair Damage: look for impulses, clipping, DC, tones and an I/Q image, and undo them. The tag damage says what was found.
        Antennas: how many inputs, from 1 to 8. They are combined, and an interferer that reaches several is rejected. Taps then holds those of each, one after another. Tags count on the first.

    Ports, a vector for each block
        in: received samples.
        prior: LLRs from a decoder, most significant bit first, positive for 1.
        mean: the symbols' posterior means.
        var: their variances.
        decisions: the most probable symbols, each as the number that its bits make.
        llr: extrinsic LLRs, in the same order as the prior.
        config: a dictionary or pair with taps or noise_var.

    Tags
        All pass through. One named taps or noise_var applies from exactly its vector on.
        bad_input marks a vector that was not_finite, huge, silent or clipped.
        not_converged marks a vector that is erased because the solver failed.

file_format: 1
