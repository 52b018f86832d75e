"""All tuning constants of link adaptation, each with its unit and what it trades.

They are read when a module is imported or an object is made. A compiled kernel cannot read an
attribute of this object, so its module copies the values that it needs into plain constants.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The tuning constants of link adaptation. `TUNING` is the one instance.

    A name ends in its unit where it has one. A *memory* is the time constant of an exponential
    average. *Utility* is what the rate control maximises. It is a natural logarithm of goodput, so
    a difference of 0.03 is about 3%.
    """

    # The relay's measurements.

    alignment_period_s: float = 0.008
    """The time between evaluations of the uplinks' alignment, rounded up to whole cycles.
    Shorter gives more samples of a fast fade. Longer saves CPU time when cycles are short."""
    absence_timeout_s: float = 0.1
    """For this long after an end node's last payload, a missed burst counts as a fade.
    Longer lowers the rates when the node has only left. Shorter overlooks long fades."""
    missed_burst_snr_db: float = -6.0
    """The SNR that stands for a burst that was sent and not received. It lies below the need of
    every MCS. A higher value would let the slowest MCS seem to survive such a fade."""

    # Uplink power control.

    target_fraction: float = 0.97
    """The target gain over the weaker end node's power headroom, as a ratio of amplitudes.
    Higher gives more SNR. Lower leaves more room for the headroom to fall."""
    min_target_margin_db: float = 3.0
    """The target never gives less than this margin over the SNR that the MCS needs.
    Lower follows a deep fade down, and loses both bursts and their headers. Higher gives up the
    equal lattice steps in shallower fades."""
    min_headroom_window_s: float = 0.125
    """The window over which the minimum power headroom is taken.
    Longer holds the alignment through more fades. Shorter regains power sooner after one."""
    mean_headroom_memory_s: float = 0.5
    """The memory of the mean power headroom.
    Longer gives a steadier target. Shorter follows shadowing sooner."""
    policy_score_memory_s: float = 1.0
    """The memory of each power control policy's score, which is its block success probability.
    Longer chooses more reliably. Shorter reacts sooner when the robot starts or stops moving."""
    policy_score_margin_db: float = 1.0
    """The implementation loss that is assumed when a policy is scored.
    Higher favours the policy with the larger margin. Lower trusts the MCS table more."""
    policy_bonuses: tuple[float, float, float] = (0.01, 0.005, 0.0)
    """What is added to the scores of the minimum headroom, mean headroom and full power policies.
    Of two that do about as well, the better aligned one then wins. Larger bonuses switch less
    often on noise, and keep a worse policy for longer."""
    initial_unprecoded_ripple: float = 0.03
    """The assumed share of power by which the two uplinks differ across the subcarriers without
    precoding, until it is measured. At 0, full power would look perfect. If it is too high, full
    power is never tried."""
    max_distortion_share: float = 0.9
    """The largest share of the measured noise power that may count as the end nodes' distortion.
    Higher expects more gain from a back-off. At 1, the predicted noise could fall to zero."""
    fade_threshold: float = 0.7
    """With fixed rates, an end node is in a fade if its minimum headroom is below this share of its
    mean, in amplitude. Higher goes to full power in shallower fades, and so aligns less often."""
    fade_score_tolerance: float = 0.1
    """In such a fade, full power is used if its score is less than this far below the best.
    Larger escapes more fades. Smaller keeps the alignment where the code needs it."""

    # Detection of a step in a radio's gain.

    gain_step_db: float = 1.5
    """A level that jumps by more than this is a step.
    Lower also finds small steps, and takes more fades for steps."""
    gain_steady_db: float = 0.75
    """Before a step, the level must have stayed within this range.
    Wider finds steps on a noisier link, and takes more fades for steps."""
    gain_steady_cycles: int = 6
    """The cycles for which the level must have been steady.
    More reject slow fades better, and miss a step that closely follows another."""
    gain_step_cycles: int = 2
    """The cycles that a step may take. One in the middle of a burst shows in two parts, so fewer
    would miss it. More would take fast fades for steps."""

    # The model of block errors, and the outer loop that corrects it.

    waterfall_logits_per_db: float = 3.0
    """The slope of a block's log-odds of success over the SNR. It is that of a polar lattice with
    256 symbols on a Gaussian channel. Steeper picks rates nearer to the SNR, with more risk."""
    snr_step_db: float = 0.25
    """The resolution of the SNR histograms and of the tabulated success curves.
    Finer is more exact, and costs more CPU time for each choice of mode."""
    margin_range_db: tuple[float, float] = (-12, 36)
    """The SNR margins over which the success curves are tabulated. Beyond them, the end value
    holds. A wider range follows flat curves further, and costs more CPU time."""
    offset_grid_db: tuple[float, float, float] = (-3, 15, 0.5)
    """The start, stop and step of the SNR offsets that the outer loop considers.
    A wider grid corrects larger errors and a finer one is more exact. Both cost CPU time."""
    slope_factors: tuple[float, ...] = (1, 0.45, 0.2)
    """The factors on the waterfall's slope that the outer loop considers. Variation that is not
    measured, such as a poor channel estimate, flattens it. More factors cost more CPU time."""
    error_floors: tuple[float, ...] = (0.002, 0.03, 0.1, 0.25)
    """The frame loss rates, which no margin cures, that the outer loop considers. A higher top
    value tolerates more interference without slowing down, and excuses more real lack of SNR."""
    prior_offset_db: float = 1.0
    """The most probable SNR offset before any outcome is known.
    Higher starts with safer and slower modes."""
    prior_offset_scale_db: float = 1.5
    """The distance from that offset at which the prior probability has fallen by a factor of e.
    Wider follows the outcomes sooner, and is more easily misled by a few losses."""
    prior_slope_cost: float = 0.7
    """The fall of the log prior from each slope factor to the next flatter one.
    Higher needs more losses at a good margin before it believes in a flat curve."""
    prior_floor_cost: float = 1.0
    """The fall of the log prior from each error floor to the next higher one.
    Higher blames the SNR for longer before it believes in interference."""
    optimistic_offset_cost_per_db: float = 2.0
    """In the optimistic estimate, the further fall of the log prior for each dB of offset from 0.
    Higher tries the other family of schemes more readily, and takes more losses to give it up."""
    optimistic_slope_cost: float = 3.0
    """In the optimistic estimate, the further fall of the log prior for each flatter slope.
    Higher tries the other family of schemes more readily, and takes more losses to give it up."""
    trials_per_cycle: float = 2.0
    """The independent trials that the frames of one cycle count as. They are few, since frames
    share their fades and interference. More learn faster, and overreact to one bad cycle."""
    min_frame_success: float = 0.02
    """The lowest success probability that the likelihood assumes. Higher limits what one lucky
    frame in a fade can prove, and tells very poor hypotheses apart less well."""
    outcome_memory_s: float = 5.0
    """The memory of the outer loop. Longer is steadier. Shorter recovers sooner from a bad time."""

    # The built-in rate control.

    choice_period_s: float = 0.04
    """The time between searches for the best mode, rounded up to whole cycles.
    Shorter reacts sooner, and costs more CPU time."""
    snr_memory_s: float = 0.4
    """The memory of the SNR histograms. Longer sees more of the fades. Shorter follows the mean."""
    snr_range_db: tuple[float, float] = (-6, 50)
    """The range of the SNR histograms. An SNR beyond it counts in the end bin.
    A wider range tells more SNRs apart, and costs more CPU time."""
    min_bin_share: float = 1e-4
    """A bin with no more than this share of a histogram counts as a loss, and is not evaluated.
    Higher saves CPU time, and understates the success probability."""
    backlog_memory_s: float = 0.15
    """The memory of the share of cycles in which an end node has a backlog.
    Longer ignores short bursts of traffic. Shorter gives a new transfer its air time sooner."""
    backlog_threshold: float = 0.3
    """An end node is busy if it has a backlog in more than this share of the cycles.
    Lower gives it air time sooner, and takes that back later."""
    loss_aversion_busy: float = 1.2
    """The exponent of the frame success probability in the goodput, while there is a backlog. It
    is above 1 because a lost frame delays those behind it. Higher trades rate for less loss."""
    loss_aversion_idle: float = 20.0
    """The same exponent with no backlog, when only loss matters.
    Lower starts the next transfer at a higher rate, and delays more single messages."""
    loss_aversion_deadline: float = 3.0
    """With deadlines, the weight of the logarithm of the loss against that of the room in a cycle.
    Higher picks more robust modes. Lower leaves more room for repeats and for other data."""
    loss_hidden_by_repeats: float = 0.01
    """With deadlines, a frame loss rate below about this costs little, since repeats cover it.
    Lower asks for more robust modes, with less room."""
    shortage_penalty: float = 1e3
    """The utility that a mode loses if a cycle cannot hold the datagrams with a deadline. It is
    multiplied by the bytes needed over the bytes held. A low value would let such a mode win."""
    hysteresis: float = 0.025
    """The utility that a new mode must gain, per unit of loss aversion.
    Higher changes the mode less often, and stays longer in a slightly worse one."""
    hysteresis_deadline: float = 0.2
    """The utility that a new mode must gain with deadlines. It is high because a change may cut
    downlinks short, which costs their datagrams one try. Higher leaves a poor mode later."""
    exploration_hysteresis: float = 0.05
    """The optimistic utility that PNC must gain over time division, or the reverse, to be tried.
    Higher wastes less time on trials, and misses small gains."""
    unseen_fade_db: float = 20.0
    """With deadlines, a hop is at first assumed to fade this far below its first SNR.
    Deeper starts more safely, and takes longer to reach a fast mode."""
    fade_recovery_db_per_s: float = 6.0
    """How fast the remembered deepest fade rises again.
    Faster regains rate sooner, and is caught out by rare fades."""
    min_fade_snr_db: float = 10.0
    """The remembered deepest fade is never below this SNR.
    Lower holds the slowest modes for longer after an outage. Higher ignores more real fades."""
    deep_fade_share: float = 0.05
    """With deadlines, the share of time for which a hop is assumed to have Rayleigh fading whose
    mean SNR is that of the deepest fade. Higher keeps a larger margin, at a lower rate."""

    # The size of the frames.

    frame_loss_memory_s: float = 1.0
    """The memory of the rate of loss runs. Longer is steadier. Shorter follows interference."""
    min_outage_frames: int = 4
    """A payload with at least this many frames, all lost, is an outage that no frame size would
    have helped, and is ignored. Lower ignores real losses. Higher lets outages shrink frames."""


TUNING = Tuning()
