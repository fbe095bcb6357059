"""From IQ samples to packets: NR pilots, OFDM, recordings, synchronisation and decoding."""
