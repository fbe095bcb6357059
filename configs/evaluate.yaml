defaults:
  - simulation
  - _self_
  - channel: tdl_c
  - experiment: null
  - launcher: null

# Each takes one value or a list. With neither a receiver nor a checkpoint, turbo_mp_nn runs.
receiver: null  # a name, {name: ..., OPTION: ...}, or {_target_: ..., name: ...}
checkpoint: null  # replaces the shipped receiver of the same kind
baseline: null
options: {}  # per receiver: +options.turbo_mp_em.noise_update=printed

budget: quick
budgets:
  quick: {frames: 200, errors: null}
  paper: {frames: 5000, errors: null}
frames: ${budgets.${budget}.frames}
errors: ${budgets.${budget}.errors}  # stop at this many detection errors or lost packets; frames is then the cap
batch_size: 16
shard: 0
shards: 1

sweep: {}  # a grid over any keys: +sweep.snr_db=[0,10,20]
measure: final  # final, roc, layers, thresholds, symbols, packets or channel_model
false_alarm_rate: null  # such as 0.001: also give the misses at this rate, as miss_at_false_alarm
predicted_symbols: 6  # with measure=symbols, how many after the pilots
layers: null  # null: each frame runs until it has converged
state_evolution: true  # with measure=layers
blind: false  # true: the receivers get only y and the pilots, and no side information

# With measure=packets. The receivers are then always blind, and baseline=oracle is the true channel.
packets:
  payload_bytes: 20
  symbols: null  # data symbols after the pilots; null fills a slot of 14 symbols
  modulation: qpsk  # or 16qam
  crc_bits: 24  # or 16
  data_aided: true  # estimate the channels again from the data, and search for missed devices
  rounds: 40  # the most rounds of detection and decoding after each run of the receiver

# With any of these keys the frames pass through the time-domain channel; see docs/iq-samples.md.
ofdm:
  preset: null
  fft_size: null
  cyclic_prefix: null
  sample_rate: null  # by default fft_size times subcarrier_spacing
  first_subcarrier: null
  window_advance: null
  adc_bits: null  # null is an ideal ADC

replot: false  # only draw results.csv again
# The figure and the LaTeX table; see docs/publishing.md.
plot:
  x: null  # by default the last swept key
  y: null  # by default nmse_db, or per with measure=packets
  size: null  # column (3.5 inches), page (7.16 inches), a width, or [width,height] in inches
  xlabel: null
  ylabel: null
  xlim: null  # [low,high]; one end may be null
  ylim: null
  labels: null  # the legend: {turbo_mp_nn:Proposed}, or a list in the order of the curves
  order: null  # the receivers that come first

hydra:
  job:
    name: evaluate
