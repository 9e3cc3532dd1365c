"""The tuned numbers of the rounds of the offline stage."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RoundTuning:
    """Shares are of the error that is allowed to the basis and the points."""

    first_snapshots: int = 8
    growth: float = 0.6  # each round adds this share of the snapshots
    min_fresh: int = 12  # a model is checked on so many fresh cases at least, and half are its worst by the estimate
    max_snapshots: int = 1200
    snapshot_seconds: float = 300.0  # nominal: no more snapshots are solved than take so long,
    min_snapshot_limit: int = 96  # unless that allows fewer than these
    max_basis: int = 160
    basis_share: float = 0.1  # the largest basis misses no snapshot by more
    data_share: float = 0.03  # the most points miss the data of no case by more
    dirichlet_share: float = 0.01  # a further factor for the Dirichlet data, which may be mostly an offset
    output_share: float = 0.1  # what the points of an output may add
    largest_share: float = 0.6  # what the largest model may miss a checked case by
    tightening: float = 0.2  # of all these shares, if a model misses even the cases that it was made from
    max_refits: int = 2  # so often they are tightened for that in one round,
    max_excess: float = 100  # each time also by the factor of the miss, up to this
    min_data_tolerance: float = 2e-7  # no tightening goes below this for the points of the data,
    min_tolerance: float = 1e-10  # nor below this for the basis and the outputs
    sampled_cases_per_entry: int = 192  # for each number in the parameters: these choose the points,
    max_sampled_cases: int = 640  # up to so many
    located_cases: int = 256  # so many show which cells a point passes through
    weighing_cases: int = 4  # so many give the share of each cell in the energy
    field_share: float = 0.2  # what the model of a field may miss it by, in its energy norm
    min_nonlinear_snapshots: int = 40  # since the points of the nonlinear terms are fitted to these alone
    max_fitted_snapshots: int = 200  # and to so many at most, the latest
    max_newton_steps: int = 12
    newton_share: float = 0.3  # of the tolerance of its points: the square of the last step of Newton's method
    newton_margin: float = 3  # in another case, that step may be so many times longer
    max_models: int = 8  # so many rounds may build a model
    # The rounds end if the distance of fresh cases from the basis, at its present rate, would need so many times more
    # snapshots than are allowed.
    hopeless_factor: float = 10


ROUNDS = RoundTuning()
