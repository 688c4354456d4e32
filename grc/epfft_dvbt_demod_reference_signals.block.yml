# SPDX-License-Identifier: GPL-3.0-or-later
id: epfft_dvbt_demod_reference_signals
label: EP-FFT DVB-T Demod Reference Signals
category: '[EP-FFT]'
flags: [python]

parameters:
-   id: constellation
    label: Constellation Type
    dtype: enum
    default: 16qam
    options: [qpsk, 16qam, 64qam]
    option_labels: [QPSK, 16QAM, 64QAM]
    option_attributes:
        val: [dtv.MOD_QPSK, dtv.MOD_16QAM, dtv.MOD_64QAM]
        bits: [2, 4, 6]
-   id: hierarchy
    label: Hierarchy Type
    dtype: enum
    options: [nh, alpha1, alpha2, alpha4]
    option_labels: [Non Hierarchical, Alpha 1, Alpha 2, Alpha 4]
    option_attributes:
        val: [dtv.NH, dtv.ALPHA1, dtv.ALPHA2, dtv.ALPHA4]
-   id: code_rate_hp
    label: Code Rate HP
    dtype: enum
    options: [C1_2, C2_3, C3_4, C5_6, C7_8]
    option_labels: [1/2, 2/3, 3/4, 5/6, 7/8]
-   id: code_rate_lp
    label: Code Rate LP
    dtype: enum
    options: [C1_2, C2_3, C3_4, C5_6, C7_8]
    option_labels: [1/2, 2/3, 3/4, 5/6, 7/8]
-   id: guard_interval
    label: Guard Interval
    dtype: enum
    options: [GI_1_32, GI_1_16, GI_1_8, GI_1_4]
    option_labels: [1/32, 1/16, 1/8, 1/4]
-   id: transmission_mode
    label: Transmission Mode
    dtype: enum
    options: [T2k, T8k]
    option_labels: [2K, 8K]
    option_attributes:
        fft_length: [2048, 8192]
        payload_length: [1512, 6048]
-   id: include_cell_id
    label: Check Cell ID
    dtype: enum
    options: ['0', '1']
    option_labels: ['No', 'Yes']
    hide: part
-   id: cell_id
    label: Cell ID
    dtype: int
    default: '0'
    hide: ${ 'none' if include_cell_id == '1' else 'all' }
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
    vlen: ${ transmission_mode.fft_length }

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ transmission_mode.payload_length }
-   label: llr
    domain: stream
    dtype: float
    vlen: ${ int(transmission_mode.payload_length) * int(constellation.bits) }
    hide: ${ not output_llrs }
-   id: channel
    domain: message
    optional: true

# The block is built as the flowgraph would build it, and what its constructor refuses is shown.
asserts:
- ${ 'epfft' not in globals() or __import__('gnuradio.epfft.blocks._companion', fromlist=['check']).check() }

templates:
    imports: from gnuradio import dtv, epfft, gr
    make: |-
        epfft.dvbt_demod_reference_signals(
            gr.sizeof_gr_complex,
            ${transmission_mode.fft_length},
            ${transmission_mode.payload_length},
            ${constellation.val},
            ${hierarchy.val},
            dtv.${code_rate_hp},
            dtv.${code_rate_lp},
            dtv.${guard_interval},
            dtv.${transmission_mode},
            ${include_cell_id},
            ${cell_id},
            output_llrs=${output_llrs},
            repair=${repair},
            fec_llrs=${fec_llrs})

documentation: |-
    Takes the place of DVB-T's Demod Reference Signals, between the FFT and the demapper. It learns the echoes and the Doppler spread as it runs.

    Parameters
        Constellation Type to Cell ID: as the transmitter has them. Those that disagree with its signalling are named in a warning.
        LLR Output: add the port of soft bits.
        LLR Format: For gr-fec gives a quarter of the true LLRs, within ±2.65, which is the range that its decoders take.
        Repair Damage: look for impulses and a sender's clipping, and undo them. The tag damage says what was found.

    Ports
        in: the vectors of a shifted FFT, from any symbol on.
        out: the equalized data cells of each symbol, from a superframe on.
        llr: LLRs of each cell's bits y0, y1, ..., positive for 1.
        channel: a PDU about every 60 ms, with snr_db, noise_var, frame_len and carr_offset, and the frequency response.

    Tags
        superframe_start marks the first symbol, and the first after the superframe was lost and found again.
        symbol_index, from 0 to 67, is on every symbol.
        sync_start on the input begins a new search. All others pass through.
        bad_input marks a symbol that was not_finite, huge or silent.
        not_converged marks a symbol that its channel does not explain.

file_format: 1
