# @package _global_
# One carrier, so T is the pilot length L. docs/benchmarks.md has the sources.
N: 1
receiver: [turbo_mp_flat, {name: turbo_mp_flat, known_gains: false}]
baseline: [covariance_ml, {name: covariance_ml, known_gains: false}, mmv_amp, somp]
plot:
  y: equal_error_rate
