# SPDX-License-Identifier: GPL-3.0-or-later
id: epfft_ofdm_frame_equalizer
label: EP-FFT OFDM Frame Equalizer
category: '[EP-FFT]'
flags: [python]

parameters:
-   id: fft_len
    label: FFT Length
    dtype: int
    default: '64'
-   id: cp_len
    label: CP Length
    dtype: int
    default: '16'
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
-   id: occupied_carriers
    label: Occupied Carriers
    dtype: raw
    default: ()
-   id: pilot_carriers
    label: Pilot Carriers
    dtype: raw
    default: ()
-   id: pilot_symbols
    label: Pilot Symbols
    dtype: raw
    default: ()
-   id: data_mask
    label: Data Mask
    dtype: raw
    default: ()
    hide: part
-   id: len_tag_key
    label: Length Tag Key
    category: Frames
    dtype: string
    default: frame_len
-   id: fixed_frame_len
    label: Fixed Frame Length
    category: Frames
    dtype: int
    default: '0'
    hide: part
-   id: symbols_skipped
    label: Symbols Skipped
    category: Frames
    dtype: int
    default: '0'
    hide: part
-   id: propagate_channel_state
    label: Propagate Channel State
    category: Frames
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
-   id: noise_var
    label: Noise Variance
    category: Tuning
    dtype: real
    default: '0'
    hide: part
-   id: delays
    label: Delays
    category: Tuning
    dtype: raw
    default: ()
    hide: part
-   id: solver
    label: Solver
    category: Tuning
    dtype: enum
    default: '"auto"'
    options: ['"auto"', '"exact"', '"uniform"', '"gabp"', '"flooding"', '"layered"']
    option_labels: [auto, exact, uniform, gabp, flooding, layered]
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
-   id: config
    domain: message
    optional: true

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ fft_len }
-   label: llr
    domain: stream
    dtype: float
    vlen: ${ fft_len * (max(len(c.points() if hasattr(c, 'points') else c) for c in (constellation if not hasattr(constellation, 'points') and (hasattr(constellation[0], 'points') or hasattr(constellation[0], '__len__')) else [constellation])) - 1).bit_length() }
    hide: ${ not output_llrs }
-   id: channel
    domain: message
    optional: true

# The block is built as the flowgraph would build it, and what its constructor refuses is shown.
asserts:
- ${ 'epfft' not in globals() or __import__('gnuradio.epfft.blocks._companion', fromlist=['check']).check() }

templates:
    imports: from gnuradio import epfft
    make: |-
        epfft.ofdm_frame_equalizer(
            fft_len=${fft_len},
            cp_len=${cp_len},
            constellation=${constellation},
            occupied_carriers=${occupied_carriers},
            pilot_carriers=${pilot_carriers},
            pilot_symbols=${pilot_symbols},
            len_tag_key=${len_tag_key},
            propagate_channel_state=${propagate_channel_state},
            fixed_frame_len=${fixed_frame_len},
            symbols_skipped=${symbols_skipped},
            output_llrs=${output_llrs},
            noise_var=${noise_var},
            delays=${delays},
            solver=${solver},
            iterations=${iterations},
            damping=${damping},
            tolerance=${tolerance},
            threads=${threads},
            data_mask=${data_mask},
            repair=${repair},
            n_antennas=${n_antennas},
            symbol_map=${symbol_map},
            fec_llrs=${fec_llrs})
    callbacks:
    - set_noise_var(${noise_var})

documentation: |-
    Takes the place of the OFDM Frame Equalizer and its equalizer object. It learns noise, delay profile, Doppler and phase drift as it runs, and anew when the sender changes. Its output is soft.

    Parameters
        FFT Length, CP Length: in samples. Vectors are shifted, with DC in the middle.
        Constellation: the data's, as a constellation object or a list of points. Or a list of those: Data Mask then holds k for a cell of the k-th, and the LLRs are as many as the largest has. One that holds 0 is for cells that may be empty.
        Symbol Map: what to do with that of a constellation object. Follow gives the bits that went into a Constellation Modulator. Ignore gives a point's index, as for a Constellation Encoder. Ignore and warn also says so, if the map would change the bits.
        Occupied Carriers, Pilot Carriers, Pilot Symbols: as for the OFDM Carrier Allocator. No occupied carriers means all.
        Data Mask: which constellation each occupied carrier has, or 0 for none. A row of FFT Length numbers for each symbol; the rows recur.
        Length Tag Key: of the tag that begins a frame and gives its length in symbols.
        Propagate Channel State: tag each frame with its last channel, for an equalizer after this one.
        Fixed Frame Length: the symbols in every frame, or 0 to read the tag.
        Symbols Skipped: the symbols that the allocator filled before the frame: 1 for a payload behind a header.
        LLR Output: add the port llr.
        LLR Format: For gr-fec gives a quarter of the true LLRs, within ±2.65, which is the range that its decoders take.
        Noise Variance: of one subcarrier. 0 estimates it in each frame.
        Delays: the whole delays that may hold a tap, such as range(-2, 16). If empty, any may.
        Solver, Iterations, Damping, Tolerance: the defaults suit nearly all cases.
        Threads: how many share the frames. The output does not depend on it.
        Repair Damage: look for impulses, clipping and an I/Q image, and undo them. The tag damage says what was found.
        Antennas: how many inputs, from 1 to 8, each with its own channel tag if it has one. All other tags count on the first. Channels go out one after another.

    Ports
        in, out: subcarriers, before and after. Unused carriers come out as 0.
        llr: LLRs of each subcarrier's bits, most significant first, positive for 1. 0 outside the data cells.
        channel: a PDU for each frame, with snr_db, noise_var, frame_len and carr_offset, and the frequency response.
        config: a dictionary or pair with noise_var.

    Tags
        ofdm_sync_carr_offset is undone and passed on, so leave the serializer's offset key empty.
        ofdm_sync_chan_taps is the first estimate. All others pass through, and noise_var applies from its frame on.
        bad_input marks a symbol that was not_finite, huge, silent or clipped, or a truncated frame.
        not_converged marks a frame whose estimate did not settle or does not fit.

file_format: 1
