"""What the refit believes about the sky before it sees the data. Costs are in chi-squared.

A flux is priced in units of the noise (Jy over Jy/beam): what the baselines see saves far more than its price, and
what they do not see saves nothing. A fringe is λ / B_max.
 Each value was chosen on the known skies of the benchmarks, and none is a parameter of the task.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GaussianPrior:
    """cost = −wide log det Σ + round (a / b + b / a), for axes a and b. Neither term grows with the flux."""

    wide_alone: float = 1.5  # low, since the flux of a Gaussian by itself would swell with its size
    wide_among_others: float = 4.0
    among_others: float = 0.3  # their brightness over its own, from which they take up its surplus flux
    round: float = 4.0  # an axis ratio of 3 then costs about what a new detail must save
    # Where the noise is all errors, and where it is all thermal. It keeps flux out of shapes too wide to be seen.
    flux_price: tuple[float, float] = (0.5, 0.25)
    to_join: float = 7.0  # as a detail of believed emission: noise gives one proposal in a hundred this much
    to_stay: float = 4.0  # less, so that the fit settles
    to_join_alone: float = 25.0  # as a source by itself: 5σ
    to_stay_alone: float = 20.0  # less, so that a marginal source does not come and go
    embedded: float = 0.35  # the others' brightness over the Gaussian's own, above which it is a detail of theirs
    lenience: float = 0.65  # the power of the errors beyond white noise that a detail must overcome


@dataclass(frozen=True)
class DiffusePrior:
    """The brightness is φ^(1 / (1 − growth)), for a random field φ with the spectrum (1 + (knee k)²)^−slope."""

    growth: float = 0.8  # variations go as this power of the brightness; at 1, a log-normal, faint parts stay unfitted
    anchored_growth: float = 0.6  # less about a given mean, so that the field can empty what that wrongly holds
    knee: float = 2.0  # fringes: wider structure has a flat spectrum
    slopes: tuple[float, float] = (3.0, 6.0)  # their range: with a shallower fall, peaks ring at the longest baseline
    mean: float = 1.0  # fringes: unless one is given, the mean is the field itself under this blur
    first_strength: float = 0.25  # variations over the typical brightness, until the data have said
    strongest: float = 0.6  # the same at most. Real skies have 0.2 to 0.5; a field that needs more is fitting errors
    flux_price: tuple[float, float] = (0.5, 0.1)  # where the noise is all errors, and where it is all thermal
    local: float = 0.7  # fringes over which the strength is measured
    pooled: float = 1.0  # degrees of freedom that the strength of the whole box counts for in each place
    signed_blur: float = 0.3  # fringes: carries a signed field's envelope across its zeros
    signed_caution: float = 3.0  # on the variance: without positivity, blank sky would keep all noise above 1σ


@dataclass(frozen=True)
class PedestalPrior:
    """On a pedestal that no baseline sees, positive emission can fit any pattern of errors.

    So a model that extrapolates far is believed only if that takes it down to the thermal noise. If not, the price of
    its flux rises. Extrapolation is the total flux over the measured flux.
    """

    free: float = 1.5  # extrapolation, up to which well-sampled skies go
    most: float = 3.5  # and up to which a fit may try to reach the noise; beyond, the data fix little of a true flux
    fewest: int = 12  # Gaussians: fewer cannot draw a pattern of errors
    thermal: float = 1.5  # the residual's scatter over the thermal noise, below which it has reached that
    price: float = 5.0  # for each further time that the model holds its measured flux, in units of the thermal noise


GAUSSIANS, DIFFUSE, PEDESTAL = GaussianPrior(), DiffusePrior(), PedestalPrior()
