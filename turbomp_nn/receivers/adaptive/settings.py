"""Every hand-set number of the adaptive receiver, with its unit and its reason."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any, get_args

from turbomp_nn.errors import TurboMPError, require_choice, require_flag, require_integer, require_number
from turbomp_nn.unfolding.candidates import ShortlistSettings

# The marks of a setting. A trainable one changes the estimate smoothly, and does not only choose among
# alternatives.
AMP, EXACT = "only under AMP", "only in the exact linear step"
TRAINABLE, MAY_BE_ZERO = "trainable", "0 switches it off"


@dataclass(frozen=True)
class AdaptiveSettings(ShortlistSettings):
    """The settings. `python -m benchmarks.ablation` shows what each heuristic among them gains."""

    # Of `ShortlistSettings`, which explains them.
    least_prob: Annotated[float, MAY_BE_ZERO] = ShortlistSettings.least_prob
    damping_shrink: Annotated[float, TRAINABLE] = ShortlistSettings.damping_shrink
    least_damping_factor: Annotated[float, TRAINABLE] = ShortlistSettings.least_damping_factor

    # The search.
    #: Points per resolution cell 1/T. Halfway between two points, a device loses about 1 dB.
    offset_density: float = 2.0
    #: Points per resolution cell 1/N, for the same loss.
    delay_density: float = 1.6
    #: Devices. A scan expects this many anywhere on its grid, and the others near the candidates.
    scan_pseudo_count: Annotated[float, AMP] = 2.0
    #: Devices that a scan adds beyond its threshold, since its score is cruder than the denoiser's LLR.
    extra_candidates: Annotated[int, AMP, MAY_BE_ZERO] = 4
    #: Devices that one scan adds at most: this many, plus `capacity_per_symbol` times T. It does not grow
    #: with N, since a wider band resolves more delays and not more devices.
    capacity: int = 32
    #: Devices per pilot symbol; see `capacity`.
    capacity_per_symbol: Annotated[int, AMP, MAY_BE_ZERO] = 6
    #: λ at the start of EM: that of the reference setting.
    start_rate: Annotated[float, AMP, TRAINABLE] = 0.05

    # The noise.
    #: Standard deviations above the median subcarrier from which a subcarrier counts as jammed.
    jammer_threshold: Annotated[float, TRAINABLE] = 6.0
    #: Take the noise as white over the antennas wherever its eigenvalues differ by no more than chance.
    level_eigenvalues: Annotated[bool, AMP] = True
    #: Share of the residual that still counts as noise. It keeps the variance positive under overload.
    least_noise_share: Annotated[float, TRAINABLE] = 0.15

    # The covariance dictionary.
    #: The lowest power level, as a device's energy on one antenna over the noise: −3 dB.
    least_level: float = 0.5
    #: dB between two power levels. The likelihood of a weak device is wider than this.
    level_step_db: float = 2.5
    #: Power levels. They reach 82 dB, about as far as single precision.
    levels: int = 35
    #: Share of the fastest channel's power that the time polynomials may leave out.
    time_basis_loss: Annotated[float, AMP] = 5e-4
    #: SNR of a frequency mode, as a ratio, below which it is left out to save time.
    least_mode_snr: Annotated[float, MAY_BE_ZERO] = 0.05

    # The denoiser.
    #: Nats. A device is active only at a power whose mean LLR is this high. Less could be noise.
    least_mean_llr: Annotated[float, AMP, TRAINABLE, MAY_BE_ZERO] = 8.0
    #: Factor that favours a device's last profile and Doppler class. Two that fit alike would else alternate.
    hysteresis: float = 3.0
    #: Share of all antennas that is added to the weight of the noisy axes when a profile is chosen.
    noisy_axes_weight: Annotated[float, TRAINABLE, MAY_BE_ZERO] = 0.5
    #: Hold a device's power above what its unwhitened signal shows. Whitening hides one along a noisy axis.
    unwhitened_power: Annotated[bool, AMP] = True
    #: dB. Standard deviation of one device's power around a `channel_gain` that the caller gives.
    gain_spread_db: Annotated[float, TRAINABLE] = 10.0
    #: The LLR takes the noise as higher by this factor times the mean divergence. The other devices' choices
    #: of component follow the noise too, and their divergence does not count that.
    variance_inflation: Annotated[float, AMP, TRAINABLE, MAY_BE_ZERO] = 0.4
    #: Fisher scoring lowers a mode's prior variance to no less than this share.
    least_variance_share: Annotated[float, AMP, TRAINABLE] = 0.05
    #: Share of a Fisher scoring step on each mode's variance. A whole step would follow the noise.
    mode_step: Annotated[float, AMP, TRAINABLE, MAY_BE_ZERO] = 0.5
    #: Nats that the LLR gains at most when the Newton step shows a better offset or delay.
    most_newton_gain: Annotated[float, TRAINABLE, MAY_BE_ZERO] = 2.0
    #: Variance of one antenna's mean Doppler shift over the squared largest shift. It blurs the offset.
    doppler_blur: Annotated[float, AMP, TRAINABLE, MAY_BE_ZERO] = 0.25
    #: Share of its variance that a moving device's offset keeps when it informs the other devices.
    pooled_offset_variance: Annotated[float, AMP, TRAINABLE] = 0.25
    #: Share of a range's width by which a candidate is followed beyond it, so that it can be flagged.
    range_margin: Annotated[float, TRAINABLE, MAY_BE_ZERO] = 0.2
    #: Probability below which a candidate skips the array step, to save time.
    least_array_prob: float = 1e-3

    # The exact linear step.
    #: Devices. Up to this K every device is a candidate.
    small_book: Annotated[int, EXACT] = 48
    #: Devices. Up to this K every device is a candidate in a busy frame, where the scan would miss many.
    medium_book: Annotated[int, EXACT] = 128
    #: Share of the K devices that must pass a scan for a frame to be busy. An active one counts half.
    busy_share: Annotated[float, EXACT] = 0.16
    #: Nats above the threshold of a scan that a further candidate needs. Each costs more time than in AMP.
    scan_margin: Annotated[float, EXACT] = 2.5
    #: Factor on the prior odds of activity. It keeps false alarms below 0.1% of the empty frames.
    activity_odds: Annotated[float, EXACT] = 0.03
    #: Active devices from which that factor is 1. It would else add up to a high bar for a full frame.
    many_active: Annotated[int, EXACT] = 32
    #: Hz. A wider band is split into segments, so that the cost grows only in proportion to N.
    segment_bandwidth_hz: Annotated[float, EXACT] = 20e6
    #: Coefficients of one frame, at most. Beyond that the weakest are left out, to bound time and memory.
    most_columns: Annotated[int, EXACT] = 2048
    #: The least noise variance, over the received power: −70 dB. The profiles are no more exact than that.
    least_noise: float = 1e-7
    #: Power levels above those of AMP, since the step runs in double precision. They reach 107 dB.
    extra_levels: Annotated[int, EXACT] = 10
    #: Share of the strongest new candidate's energy that another new one needs to join in the same layer.
    admission_share: Annotated[float, EXACT] = 0.05
    #: Nats of prior odds against a carrier offset. An offset that the pilots hardly show then stays at 0.
    offset_threshold: Annotated[float, EXACT] = 2.0
    #: The same if only inter-carrier interference or hops show it. Other misfits easily look like that.
    indirect_offset_threshold: Annotated[float, EXACT] = 12.0
    #: Share of the subcarriers that a jammer may cover. More of them are taken for a device on a comb.
    most_jammed_share: Annotated[float, EXACT] = 0.1
    #: dB. A detection that far below a device whose I/Q image it could be is not reported.
    image_rejection_db: Annotated[float, EXACT] = 30.0
    #: dB. The same for a detection that could be a shifted copy of that device, as phase noise makes.
    spur_rejection_db: Annotated[float, EXACT] = 40.0
    #: Devices. All other devices of a frame together count as this many in the prior of one device.
    most_neighbours: Annotated[float, EXACT] = 4.0
    #: Share of the last layer's noise variance that the next one keeps while all candidates are active.
    annealing_share: Annotated[float, EXACT] = 0.3
    #: Share of the measured noise variance that such a layer assumes. Longer profiles then show together.
    assumed_noise_share: Annotated[float, EXACT] = 0.4
    #: Layers in which a frame may start to take all its candidates as active.
    joint_start_layers: Annotated[int, EXACT] = 6
    #: It does so while that lowers the noise to less than this share.
    joint_start_share: Annotated[float, EXACT] = 0.7
    #: The same while no device is found. In an empty frame, fitting the noise leaves about 0.6 of it.
    empty_joint_start_share: Annotated[float, EXACT] = 0.45

    # The second run on a crowded frame.
    #: Factor by which the devices must raise each other's error for a frame to get this run: 1.8 dB.
    crowded_overlap: Annotated[float, EXACT] = 1.5
    #: Share of the pilots' dimensions that the first run must use for a frame to get the second run.
    crowded_load: Annotated[float, EXACT] = 0.5
    #: Probability that noise looks like a signal which the undetected devices have in common.
    common_signal_prob: Annotated[float, EXACT] = 1e-5
    #: Dimensions that one group of devices may span, at most. The time of the fit grows with their cube.
    most_fit_elements: Annotated[int, EXACT] = 600
    #: Paths per resolution cell 1/N in the shared profile. At a high SNR, fewer would blur its first path.
    shared_delay_density: Annotated[float, EXACT] = 8.0
    #: Steps of the covariance fit in which the powers stay equal.
    profile_only_steps: Annotated[int, EXACT] = 8
    #: Steps of the covariance fit, at most.
    most_fit_steps: Annotated[int, EXACT] = 40
    #: Nats per device. The fit ends when a step gains less.
    fit_tolerance: Annotated[float, EXACT] = 0.02

    # The residual tests.
    #: Multiple of a range from which a surely active device is flagged. Its estimate scatters less.
    range_tolerance: float = 1.3
    #: Probability from which a device is surely active.
    sure_prob: float = 0.999
    #: Share of the residual's power that may come from the detected devices without a warning.
    harmless_share: float = 0.2
    #: Share of the pilots' dimensions that the exact step's fit may use without a warning.
    most_load: Annotated[float, EXACT] = 0.75
    #: Factor by which the devices may raise each other's error in that step without a warning: 4 dB.
    most_overlap: Annotated[float, EXACT] = 2.5
    #: Share of the final noise. If all candidates together left less, that noise holds missed devices.
    least_joint_share: Annotated[float, EXACT] = 0.15
    #: Nats by which a missed device must exceed the strongest match that noise would give.
    missed_device_margin: float = 12.0
    #: Standard deviations from which the delay profiles count as reversed.
    skew_threshold: float = 2.6
    #: Rad. A smaller mean skew is rounding.
    least_skew: float = 0.005
    #: Rad. No single device counts for more, so that one long profile does not decide.
    most_skew: float = 0.1


def marked(mark: str) -> list[str]:
    """The names of the settings that have this mark."""
    return [field.name for field in fields(AdaptiveSettings) if mark in get_args(field.type)]


def checked_settings(settings: Any, trainable: Any) -> tuple[dict[str, Any], list[str]]:
    """The settings that differ from the defaults, as plain values, and the names of those to train."""
    given = vars(settings) if isinstance(settings, AdaptiveSettings) else settings or {}
    if not isinstance(given, Mapping):
        raise TurboMPError(f"settings must map names to values, such as {{'hysteresis': 2}}, not {given!r}.")
    defaults = {field.name: field.default for field in fields(AdaptiveSettings)}
    trainable = [trainable] if isinstance(trainable, str) else list(trainable or ())
    for name in (*given, *trainable):
        require_choice("setting", name, defaults)
    if fixed := [name for name in trainable if name not in marked(TRAINABLE)]:
        raise TurboMPError(
            f"{fixed[0]} only chooses among alternatives or sizes a table, so it has no gradient. Sweep it "
            f"instead. These settings can be trained: {', '.join(marked(TRAINABLE))}."
        )
    checked: dict[str, Any] = {}
    for name, value in given.items():
        may_be_zero = name in marked(MAY_BE_ZERO)
        if isinstance(defaults[name], bool):
            checked[name] = require_flag(name, value)
        elif isinstance(defaults[name], int):
            checked[name] = require_integer(name, value, 0 if may_be_zero else 1)
        else:
            highest = 1 if name.endswith(("_share", "_prob", "_rate", "_shrink", "_factor")) else float("inf")
            checked[name] = require_number(name, value, 0, highest, "[]" if may_be_zero else "(]")
    return {name: value for name, value in checked.items() if value != defaults[name]}, trainable
