# SPDX-License-Identifier: GPL-3.0-or-later
id: epfft_ofdm_rx
label: EP-FFT OFDM Receiver
category: '[EP-FFT]'
flags: [python]

parameters:
-   id: fft_len
    label: FFT Length
    dtype: int
    default: '64'
-   id: cp_len
    label: Cyclic Prefix Length
    dtype: int
    default: '16'
-   id: packet_length_tag_key
    label: Packet Length Tag Key
    dtype: string
    default: length
-   id: bps_header
    label: Header Modulation
    dtype: int
    default: '1'
    options: ['1', '2', '3']
    option_labels: [BPSK, QPSK, 8-PSK]
-   id: bps_payload
    label: Payload Modulation
    dtype: int
    default: '1'
    options: ['1', '2', '3']
    option_labels: [BPSK, QPSK, 8-PSK]
-   id: scramble_bits
    label: Scramble Bits
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: threshold
    label: Sync Threshold
    dtype: real
    default: '0.5'
-   id: n_antennas
    label: Antennas
    dtype: int
    default: '1'
    hide: part
-   id: occupied_carriers
    label: Occupied Carriers
    category: Carriers
    dtype: raw
    default: None
    hide: part
-   id: pilot_carriers
    label: Pilot Carriers
    category: Carriers
    dtype: raw
    default: None
    hide: part
-   id: pilot_symbols
    label: Pilot Symbols
    category: Carriers
    dtype: raw
    default: None
    hide: part
-   id: sync_word1
    label: Sync Word 1
    category: Carriers
    dtype: raw
    default: None
    hide: part
-   id: sync_word2
    label: Sync Word 2
    category: Carriers
    dtype: raw
    default: None
    hide: part
-   id: repair
    label: Repair Damage
    category: Tuning
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: max_wait
    label: Max Wait (s)
    category: Tuning
    dtype: real
    default: '0.25'
    hide: part
-   id: debug_log
    label: Log Debug Info
    category: Tuning
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part

inputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ min(n_antennas, 8) }

outputs:
-   domain: stream
    dtype: byte
-   id: channel
    domain: message
    optional: true

# The block is built as the flowgraph would build it, and what its constructor refuses is shown.
asserts:
- ${ 'epfft' not in globals() or __import__('gnuradio.epfft.blocks._companion', fromlist=['check']).check() }

templates:
    imports: from gnuradio import epfft
    make: |-
        epfft.ofdm_rx(
            fft_len=${fft_len},
            cp_len=${cp_len},
            packet_length_tag_key=${packet_length_tag_key},
            % if str(occupied_carriers) not in ('None', '()'):
            occupied_carriers=${occupied_carriers},
            % endif
            % if str(pilot_carriers) not in ('None', '()'):
            pilot_carriers=${pilot_carriers},
            % endif
            % if str(pilot_symbols) not in ('None', '()'):
            pilot_symbols=${pilot_symbols},
            % endif
            % if str(sync_word1) not in ('None', '()'):
            sync_word1=${sync_word1},
            % endif
            % if str(sync_word2) not in ('None', '()'):
            sync_word2=${sync_word2},
            % endif
            bps_header=${bps_header},
            bps_payload=${bps_payload},
            debug_log=${debug_log},
            scramble_bits=${scramble_bits},
            threshold=${threshold},
            repair=${repair},
            n_antennas=${n_antennas},
            max_wait=${max_wait})
    callbacks:
    - set_threshold(${threshold})

documentation: |-
    Takes the place of the OFDM Receiver, behind an unmodified OFDM Transmitter. Give it the transmitter's settings.

    Parameters
        FFT Length, Cyclic Prefix Length: in samples.
        Packet Length Tag Key: of the output's length tag.
        Occupied Carriers, Pilot Carriers, Pilot Symbols, Sync Words: None or () takes the transmitter's default. Write [] for no second sync word.
        Header Modulation, Payload Modulation, Scramble Bits: as in the transmitter.
        Sync Threshold: of the Schmidl-Cox metric. The stock receiver's 0.9 misses packets that could be decoded.
        Max Wait: how long the samples of a slow source may be held back, to be received in batches. 0 gives the least latency, at several times the CPU load.
        Log Debug Info: write the synchroniser's outputs to freq-offset.dat and sync-detect.dat.
        Repair Damage: look for impulses, clipping and an I/Q image, and undo them. The tag damage says what was found.
        Antennas: how many inputs, from 1 to 8. They are combined, and an interferer that reaches several is rejected. The channel PDU has their responses one after another.

    Ports
        in: complex samples, at any scale. A DC offset is taken out.
        out: the bytes of each packet that passes its CRC.
        channel: a PDU for each packet, also for one that fails its CRC. It has snr_db, noise_var, frame_len, carr_offset, packet_num, crc_ok and crc_failures, and the frequency response.

    A Function Probe reads the count of packets that failed their CRC with get_crc_failures.

    Tags, on a packet's first byte
        Its length, packet_num, ofdm_sync_carr_offset, snr_db, and the input's tags from within the packet.
        bad_input marks a packet that passed although some samples were not_finite, huge or clipped.

file_format: 1
