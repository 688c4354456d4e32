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
    label: Symbols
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
-   id: solver
    label: Solver
    dtype: enum
    default: '"auto"'
    options: ['"auto"', '"uniform"', '"gabp"', '"exact"', '"flooding"', '"layered"']
    option_labels: [auto, uniform, gabp, exact, flooding, layered]
-   id: output_variances
    label: Output Variances
    dtype: bool
    default: 'False'
    hide: part
-   id: output_decisions
    label: Output Decisions
    dtype: bool
    default: 'False'
    hide: part
-   id: output_llrs
    label: Output LLRs
    dtype: bool
    default: 'False'
    hide: part
-   id: prior_llr
    label: Prior LLR Input
    dtype: bool
    default: 'False'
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
-   id: n_antennas
    label: Antennas
    dtype: int
    default: '1'
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: complex
    vlen: ${ fft_len }
    multiplicity: ${ n_antennas }
-   label: prior
    domain: stream
    dtype: float
    vlen: ${ n_symbols * (len(constellation.points() if hasattr(constellation, 'points') else constellation) - 1).bit_length() }
    hide: ${ not prior_llr }
-   id: config
    domain: message
    optional: true

# Companion keeps the number of a hidden port, so the optional outputs are slots that fill in order.
outputs:
-   label: mean
    domain: stream
    dtype: complex
    vlen: ${ n_symbols }
-   label: extra1
    domain: stream
    dtype: >-
        ${ (['float'] * output_variances + ['byte' if len(constellation.points() if hasattr(constellation, 'points') else constellation) <= 256 else 'short'] * output_decisions + ['float'] * 3)[0] }
    vlen: >-
        ${ n_symbols * (1 if output_variances + output_decisions > 0 else (len(constellation.points() if hasattr(constellation, 'points') else constellation) - 1).bit_length()) }
    hide: ${ output_variances + output_decisions + output_llrs < 1 }
-   label: extra2
    domain: stream
    dtype: >-
        ${ (['float'] * output_variances + ['byte' if len(constellation.points() if hasattr(constellation, 'points') else constellation) <= 256 else 'short'] * output_decisions + ['float'] * 3)[1] }
    vlen: >-
        ${ n_symbols * (1 if output_variances + output_decisions > 1 else (len(constellation.points() if hasattr(constellation, 'points') else constellation) - 1).bit_length()) }
    hide: ${ output_variances + output_decisions + output_llrs < 2 }
-   label: extra3
    domain: stream
    dtype: >-
        ${ (['float'] * output_variances + ['byte' if len(constellation.points() if hasattr(constellation, 'points') else constellation) <= 256 else 'short'] * output_decisions + ['float'] * 3)[2] }
    vlen: >-
        ${ n_symbols * (1 if output_variances + output_decisions > 2 else (len(constellation.points() if hasattr(constellation, 'points') else constellation) - 1).bit_length()) }
    hide: ${ output_variances + output_decisions + output_llrs < 3 }

asserts:
- ${ 1 <= n_symbols <= fft_len }
- ${ 1 <= len(taps) <= fft_len * n_antennas and len(taps) % n_antennas == 0 }
- ${ any(taps) }
- ${ noise_var >= 0 }
- ${ fft_len & (fft_len - 1) == 0 or str(solver).strip('"') in ('auto', 'uniform', 'exact') }
- ${ threads >= 1 }
- ${ 1 <= n_antennas <= 8 }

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
            n_antennas=${n_antennas})
    callbacks:
    - set_taps(${taps})
    - set_noise_var(${noise_var})
    - set_solver(${solver})

documentation: |-
    Detects blocks of symbols that went through a known channel, nearly as well as the optimal detector.

    Parameters
        Block Length: the samples in a block, after removing any cyclic prefix.
        Symbols: how many of them were sent as symbols; the rest were zeros. With a cyclic prefix, the block length.
        Taps: the impulse response. Received = taps convolved with symbols, with no conjugate.
        Noise Variance: the noise power of one complex sample. 0 has it estimated, at several times the cost.
        Constellation: a constellation object or a list of points. A point's bits are its index.
        Solver: auto suits nearly all cases. gabp, flooding and layered need a block length that is a power of two.
        Iterations, Damping, Tolerance: None leaves them to the solver.
        Threads: how many share the work. The output does not depend on it.
        Repair Damage: look for impulses, clipping, DC, tones and an I/Q image, and undo them. The tag damage says what was found.
        Antennas: how many inputs, from 1 to 8. They are combined, and an interferer that reaches several is rejected. Taps then holds those of each, one after another. Tags count on the first.

    Ports, a vector for each block
        in: received samples.
        prior: LLRs from a decoder, most significant bit first, positive for 1.
        mean: the symbols' posterior means.
        extra1 to extra3: those switched on, in this order: variances, the indices of the most probable points, extrinsic LLRs.
        config: a dictionary or pair with taps or noise_var.

    Tags
        All pass through. One named taps or noise_var applies from exactly its vector on.
        bad_input marks a vector that was not_finite, huge, silent or clipped.
        not_converged marks a vector that is erased because the solver failed.

file_format: 1
