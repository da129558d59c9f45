"""The numbers that were chosen by experiment."""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    """They are no settings: the same serve every problem, and they may change with any version.

    The benchmark's `--tuning=name=value` tries another. What a saved network computes depends on
    none of them.
    """

    # The time grid.
    usual_intervals: int = 24
    """The fewest, unless a tolerance or an obstacle allows fewer."""
    intervals_at_low_order: int = 48
    """The fewest where a Girsanov drift is held over each, or paths stop only between them."""
    long_paths: int = 100
    """Intervals beyond which training takes more steps; and the fewest under control."""
    intervals_for_switches: int = 400
    """Under a bang-bang control. A switch waits for the next interval, an error of first order."""
    intervals_with_an_obstacle: int = 10
    """Over a shorter one, the gain from stopping would be lost in the network's error."""
    usual_bias: float = 4e-4
    """Relative, on the usual intervals. A tolerance ε gets N = usual × √(this / ε) of them."""
    intervals_for_a_tolerance: tuple[int, int] = (10, 40)
    """The least and the most of that N."""
    intervals_per_time_constant: int = 12
    """N = this × T × the fastest rate. A step of order two is then within 0.05% over 1/rate."""
    intervals_per_jump: int = 3
    """Where a rate varies, since a jump changes it from either end of its interval."""
    intervals_per_watched_jump: int = 6
    """Only the ends of a run of jumps are tested against a boundary, so runs must be rare."""
    most_intervals: int = 200
    """That a rate gets by that rule. A measured bias may need more, and then whole paths learn."""
    intervals_for_stability: int = 3
    """N = this × T × the fastest rate keeps the longest step within half of a time constant."""
    limit_of_intervals: int = 6000
    """A problem whose bias would be over 1% even on these is refused, unless it asks for more."""
    intervals_for_dates: int = 36
    """Shared by the spans that end in an event, before which u changes fastest."""
    intervals_per_date: int = 4
    """The most of those that one span gets."""
    intervals_in_a_fast_span: int = 24
    """The most for a span between breakpoints whose rates are high."""
    cir_rate_share: float = 0.04
    """Of a CIR coordinate's own rate, that the grid resolves. Its draw is nearly exact."""
    faces_apart: float = 2.0
    """A reflecting box has the rate this × σ²/width², so its ends lie five deviations apart."""
    most_step_error: float = 3e-3
    """Relative, as measured on coupled paths. It is about the network's own error there."""
    cutoff_spans: int = 24
    """The law of small jumps is right over the horizon divided by this, so also near its end."""
    finer_cutoff: float = 2.0
    """Checks cut small jumps off so many times lower, and count the difference."""
    least_spread: float = 2e-4
    """Of a coordinate, over its size. Under it float32 leaves too few digits for a move."""

    # When σ or b counts as rough, over one deviation of an interval.
    most_bend: float = 0.02
    """The second difference of σ, or of b√h, over σ."""
    most_slope: float = 0.35
    """The first difference of σ, over σ. The grid keeps a geometric Brownian motion under 0.3."""
    most_cir_slope: float = 0.1
    """The same for a CIR coordinate, whose draw holds the others still."""
    most_kink: float = 3e-4
    """By which the bends over a short move and a long one differ, as they do at a kink."""
    safe_feller_ratio: float = 2.0
    """2κθ/σ², from which a floor is met too seldom to need the CIR draw."""
    safe_spread: float = 0.1
    """Var X_T / (E X_T)², under which the same holds."""

    # The search.
    steps_per_search_step: int = 4
    """It takes at most the recipe's steps over this."""
    search_intervals: int = 128
    """Beyond which its grid is not refined. Without a horizon it has half as many."""
    search_rate: float = 0.01
    """SOAP's first learning rate, which falls as n^−¾."""
    steps_per_comparison: int = 20
    """The fewest between two comparisons of what its policies earn."""
    steps_per_efold: int = 75
    """Over which the weight of a steep g grows by the factor e."""
    exploration: float = 0.5
    """The widest deviation of an exploring shift, in the action's scales."""

    # Interventions.
    steps_per_scouting_step: int = 7
    """A run that seeks a first rule takes the recipe's steps over this."""
    most_guides: int = 4
    """Of those runs."""
    guides_agree: float = 3.0
    """They end once no scale of their paths has changed by more than this factor."""
    costs_per_cycle: float = 4.0
    """The first guess at a cycle: until the running reward has changed by so many fixed costs."""
    intervals_per_cycle: int = 48
    """Of the most frequent intervention, if it may be made at any time."""
    widest_sizes: float = 200.0
    """Times the way that X goes by itself in a cycle. Bounds within that are explored in full."""
    size_trials: int = 8
    """At each point, that look for a higher peak of the gain."""
    gap_widening: float = 0.9
    """Where one gains, carrying on is learned to be 1/(1 − this) times as far behind as it is."""
    cycles_per_lifetime: int = 4
    """Under a long-run average."""
    most_in_turn: int = 32
    """A rule that makes so many at once, for a gain, would earn without limit."""

    # Where paths go.
    plain_entropy: float = 8.0
    """Plain paths find what lies within this relative entropy, as there are far more than e⁸."""
    typical_shift: float = 1.2
    """Paths get the drift f_z if it typically moves W by more deviations."""
    largest_shift: float = 2.5
    """In deviations of W: plain paths cover what a smaller one would find."""
    rare: float = 0.02
    """g lies in a tail if a smaller share of the paths counts for its mean."""
    rare_with_growth: float = 0.2
    """The same where f_u > 0."""
    largest_drift: float = 3.0
    """‖f_z‖√h is clipped at this."""
    largest_tilt: float = 1.5
    """Likewise the drift of importance sampling."""
    least_training_jumps: float = 0.3
    """Of each measure on a training path, so that u is learned where they land."""
    strayed: float = 10.0
    """A path begins again at this many times the range of the pilot's states."""
    rewind_share: float = 0.3
    """Of paths, that keep their first move but go back to t = 0. They teach u(0, ·) around the
    start."""
    family_groups: int = 8
    """That take turns under parameters, or the network would chase one group's values."""
    share_at_ends: float = 0.04
    """Of a parameter's draws, on each end of its range, where a fit is worst."""
    restarts_widely: tuple[int, int] = (2048, 1024)
    """From the start and on the pilot's paths, where a Girsanov drift or a choice narrows
    training's."""
    restarts_under_control: tuple[int, int] = (1024, 2048)
    """The same under control."""
    ending_with_choices: float = 0.1
    """The chance in an interval, so that such paths last for about one window of `td_steps`."""

    # Jumps in a target.
    jump_branches: int = 4
    """With at least one jump. Even, as they come in antithetic pairs."""
    double_branches: int = 2
    """With at least two, where jumps are rare."""
    rare_jumps: float = 0.75
    """They are rare up to this mean number in an interval."""
    least_branch_share: float = 0.1
    """That each measure gets, however rare it is."""
    drawn_rates: tuple[float, float] = (0.02, 4.0)
    """A rate that varies is drawn within these multiples of its typical one, or up to two jumps an
    interval. Likelihood ratios make up the rest."""
    least_changing_rate: float = 0.2
    """The lower multiple for a rate that another jump may raise from zero."""
    thinning_headroom: float = 2.0
    """The dominating rate of a path's candidates, over its present one."""
    most_rate_ratio: float = 1.5
    """To the highest rate that is drawn. Beyond it, weights cannot make up for the missing
    jumps."""
    most_jumps: int = 500
    """In an interval, at a rate that varies. Each is a turn of a loop in every step."""
    steepest_integrand: float = 2.0
    """h f_U ∫φ′ν, beyond which an explicit step is unstable, so φ is clipped."""

    # The losses.
    late_emphasis: float = 1.5
    """Errors weigh exp(this × t/T), as TD learning contracts in such a norm."""
    start_weight: float = 9.0
    """At t = 0, where most answers are read and a fit has data on one side only."""
    tail_damping: float = 0.05
    """Errors weigh 1/(1 + this × s²) at s spreads from the usual u, or rare huge values would drown
    the rest."""
    small_value: float = 0.1
    """Of the spread of u. Under it, errors that reach the start count relative to u."""
    least_response: float = 0.03
    """The least slope of the softplus that a weight makes up for."""
    gross_error: float = 0.1
    """Of the spread of u. A larger shortfall pulls a point up from under the softplus."""
    gradient_weight: float = 0.25
    """Of ∇u's loss: the larger of this and the next × √d."""
    gradient_weight_per_root: float = 0.05
    """That factor on √d."""
    gradient_ratio: float = 2.0
    """That loss is at most this × (1 + 1/d) times u's, so that its noise does not drown u."""
    gradient_ratio_at_jumps: float = 0.1
    """The same where u jumps on dates, as a few huge targets then carry its slope."""
    directions_per_value: int = 2
    """With an additive part, that weight grows as the effective rank of ∇u's errors over this."""
    noisy_nonlocal_term: float = 0.01
    """A target weighs 1/(1 + (h f_U U / (this × the spread of u))²)."""

    # Learning.
    learning_rates: tuple[float, float] = (3e-3, 8e-3)
    """The peak on long paths, which are seldom renewed so that TD diverges at more; and else."""
    steps_at_the_peak: int = 200
    """After which the rate falls as n^−¾."""
    broad_rate: float = 2.5
    """On the fallen rate under parameters or choices, where the fit and not noise is the limit."""
    free_dates: int = 12
    """That may add their intervals to a path before it counts as long."""
    warm_up_steps: int = 50
    """Until SOAP knows the gradients' sizes."""
    averaging: float = 6.0
    """The weights of step n join the average with the share this / (n + this), as in Shamir and
    Zhang (arXiv 1212.1824)."""
    averaged_share: float = 0.35
    """The last share of the steps, whose weights are averaged where the last step is known."""
    table_steps: int = 10
    """For which a table of jump sizes serves, if it has a sampling error. All paths share that."""
    round_steps: int = 25
    """That learn from the same whole paths."""
    round_intervals: int = 64
    """Of those paths, or a sixth of the grid if that is more."""
    renewed_share: float = 0.4
    """The least share of those paths that begin anew in each round, on any grid."""
    ruin: float = 10.0
    """In spreads of u: what ruin costs, and the most that a target departs from u."""
    outlying_slope: float = 8.0
    """Times its upper quartile, at which H's slope is cut. A lower cut biases a skewed noise."""
    far_action: float = 2.0
    """In the action's scales: the deviation of a trial that looks for another peak of H."""
    least_far_action: float = 0.1
    """Likewise: a trial that the bounds keep nearer than this pulls as if it were so far."""
    contests: tuple[float, float] = (0.2, 0.5)
    """Shares of the recipe's steps, after which policies are compared, as they are at the end."""
    contest_margins: tuple[float, float, float] = (0.05, 5e-3, 1e-3)
    """By which the first policy must win, as it has no jitter; an earlier winner, which had as much
    as the present one; and either at the end."""
    caution: int = 4
    """A policy that had to be taken back then learns so many times more slowly."""

    # Stopping.
    usual_error: float = 5e-4
    """The aim of the default recipe. One with more work aims lower, as 1/√work."""
    impatience: float = 4.0
    """Past the recipe's usual steps, the error that ends a run grows as this power of the steps."""
    distance_over_error: float = 1.2
    """The least ratio that was seen, of u's distance from u at half the steps to its error."""
    fewest_steps: int = 250
    """Whose distance tells the error."""
    most_usual_steps: tuple[int, int] = (4, 30)
    """Times the recipe's usual steps: without a tolerance, and with one."""
    stalled: float = 0.85
    """Of its error, that a run keeps over far more steps once it has stopped gaining."""
    long_run: int = 1000
    """Steps that repay compiling, and a closing check on more paths."""
    closing_paths: tuple[int, int] = (128, 512)
    """After a shorter run, and after such a one."""


TUNING = Tuning()
