# SPDX-License-Identifier: GPL-3.0-or-later
id: epfft_ofdm_channel_estimator
label: EP-FFT OFDM Channel Estimator
category: '[EP-FFT]'
flags: [python]

parameters:
-   id: fft_len
    label: FFT Length
    dtype: int
    default: '1024'
-   id: pilots
    label: Pilots
    dtype: raw
    default: ()
    hide: part
-   id: data_mask
    label: Data Mask
    dtype: raw
    default: ()
    hide: part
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
-   id: noise_var
    label: Noise Variance
    dtype: real
    default: '0'
-   id: frame_tag
    label: Frame Tag
    dtype: string
    default: ''
    hide: part
-   id: solver
    label: Solver
    dtype: enum
    default: '"auto"'
    options: ['"auto"', '"exact"', '"uniform"', '"gabp"', '"flooding"', '"layered"']
    option_labels: [auto, exact, uniform, gabp, flooding, layered]
-   id: prior_weights
    label: Prior Weights
    category: Prior
    dtype: raw
    default: ()
-   id: prior_vars
    label: Prior Variances
    category: Prior
    dtype: raw
    default: ()
-   id: delays
    label: Delays
    category: Prior
    dtype: raw
    default: ()
    hide: part
-   id: prior_llr
    label: Prior LLR Input
    category: Ports
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: output_response
    label: Response Output
    category: Ports
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: output_variances
    label: Tap Var. Output
    category: Ports
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: output_response_variances
    label: Response Var. Output
    category: Ports
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: output_symbols
    label: Symbol Output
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
    vlen: &llrs ${ fft_len * (max(len(c.points() if hasattr(c, 'points') else c) for c in (constellation if not hasattr(constellation, 'points') and (hasattr(constellation[0], 'points') or hasattr(constellation[0], '__len__')) else [constellation])) - 1).bit_length() }
    hide: ${ not prior_llr }
-   id: config
    domain: message
    optional: true

# Companion numbers hidden stream ports too, while the block closes the gaps. So a port that is switched off
# turns into a hidden message port, which takes no number.
outputs:
-   label: taps
    domain: stream
    dtype: complex
    vlen: ${ fft_len * n_antennas }
-   label: response
    domain: stream
    dtype: ${ 'complex' if output_response else 'message' }
    vlen: ${ fft_len * n_antennas }
    hide: ${ not output_response }
-   label: tap_var
    domain: stream
    dtype: ${ 'float' if output_variances else 'message' }
    vlen: ${ fft_len * n_antennas }
    hide: ${ not output_variances }
-   label: response_var
    domain: stream
    dtype: ${ 'float' if output_response_variances else 'message' }
    vlen: ${ fft_len * n_antennas }
    hide: ${ not output_response_variances }
-   label: symbols
    domain: stream
    dtype: ${ 'complex' if output_symbols else 'message' }
    vlen: ${ fft_len }
    hide: ${ not output_symbols }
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
        epfft.ofdm_channel_estimator(
            fft_len=${fft_len},
            pilots=${pilots},
            data_mask=${data_mask},
            constellation=${constellation},
            noise_var=${noise_var},
            prior_weights=${prior_weights},
            prior_vars=${prior_vars},
            solver=${solver},
            prior_llr=${prior_llr},
            output_response=${output_response},
            output_variances=${output_variances},
            output_response_variances=${output_response_variances},
            output_symbols=${output_symbols},
            output_llrs=${output_llrs},
            delays=${delays},
            frame_tag=${frame_tag},
            iterations=${iterations},
            damping=${damping},
            tolerance=${tolerance},
            threads=${threads},
            repair=${repair},
            n_antennas=${n_antennas},
            symbol_map=${symbol_map},
            fec_llrs=${fec_llrs})
    callbacks:
    - set_noise_var(${noise_var})
    - set_prior(${prior_weights}, ${prior_vars})
    - set_solver(${solver})

documentation: |-
    Estimates the impulse response from received OFDM subcarriers, with the data cells helping the pilots.

    Parameters
        FFT Length: the subcarriers in a symbol. Vectors are shifted, with DC in the middle.
        Pilots: the known symbols and 0 elsewhere, one row for each symbol of a frame. If empty, there are none with the prior LLR input, and all are 1 without it.
        Data Mask: the data cells, in the same form. If empty, they are all the others with the prior LLR input, and there are none without it.
        Constellation: the data's, as a constellation object or a list of points. Or a list of those: Data Mask then holds k for a cell of the k-th, and the LLRs are as many as the largest has. One that holds 0 is for cells that may be empty.
        Symbol Map: what to do with that of a constellation object. Follow gives the bits that went into a Constellation Modulator. Ignore gives a point's index, as for a Constellation Encoder. Ignore and warn also says so, if the map would change the bits.
        Noise Variance: of one subcarrier. 0 estimates it in each frame.
        Prior Weights, Prior Variances: the mixture of zero-mean Gaussians that each tap is drawn from, such as (0.01, 0.99) and (1, 0.01). If empty, the delay profile is learned.
        Solver: auto suits nearly all cases. gabp, flooding and layered need an FFT length that is a power of two.
        Prior LLR Input, and each Output: add a port.
        LLR Format: For gr-fec gives a quarter of the true LLRs, within ±2.65, which is the range that its decoders take.
        Frame Tag: the key of a tag on the first symbol of a frame. Without one, frames just follow on.
        Delays: the whole delays that may hold a tap, such as range(-2, 16). If empty, any may.
        Iterations, Damping, Tolerance: None leaves them to the solver.
        Threads: how many share the work. The output does not depend on it.
        Repair Damage: look for impulses, clipping and an I/Q image, and undo them. The tag damage says what was found.
        Antennas: how many inputs of subcarriers, from 1 to 8. Symbols and LLRs are those of all together. A vector of the other outputs holds the antennas one after another.

    Ports, a vector for each symbol
        in: received subcarriers.
        prior: LLRs of each subcarrier's bits, most significant first, positive for 1.
        taps: the impulse response. Its FFT is the frequency response, and early paths are at its end.
        response: the frequency response.
        tap_var, response_var: the variances of the taps and of the response.
        symbols: equalized subcarriers.
        llr: their extrinsic LLRs, in the same order as the prior.
        config: a dictionary or pair with noise_var, prior_weights or prior_vars.

    Tags
        All pass through. One named noise_var, prior_weights or prior_vars applies from its frame on.
        bad_input marks a vector that was not_finite, huge, silent or clipped, or a truncated frame.
        not_converged marks a frame whose estimate did not settle or does not fit.

file_format: 1
