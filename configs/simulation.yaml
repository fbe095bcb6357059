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
activity_rate: 0.05
subcarrier_spacing: 15000  # Hz
symbol_duration: null  # s; null is (15/14)/subcarrier_spacing, the normal cyclic prefix
pilots: dft  # dft, gaussian, qpsk, hadamard, zadoff_chu, half_band, dmrs1, dmrs2, srs or prach
seed: 0
