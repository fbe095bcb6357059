# Shared by train and evaluate. The values are the reference setting.
defaults:
  - command
  - jobs
  - _self_

K: 1000  # devices
M: 8  # antennas
T: 8  # pilot symbols
N: 72  # subcarriers
Q: 4  # sub-blocks of turbo_mp_nn and turbo_mp_em
snr_db: 10
total_snr: false  # true: snr_db counts all active devices together, not one
activity_rate: 0.05
fixed_count: false  # true: every frame has exactly activity_rate * K active devices
subcarrier_spacing: 15000  # Hz
symbol_duration: null  # s; null is (15/14)/subcarrier_spacing, the normal cyclic prefix
pilots: dft  # dft, gaussian, qpsk, random_phase, hadamard, zadoff_chu, half_band, dmrs1, dmrs2, srs or prach
pilots_file: null  # your own pilots, [K, T, N] or [K, L], in .npy, .npz, .mat or HDF5. It sets K, T and N.
seed: 0
