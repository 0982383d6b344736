"""The prior and the physical constraint of one problem."""

from collections.abc import Callable

from casapurify.core.arrays import Array
from casapurify.optim.proximal.band_cone import InBand, Sections
from casapurify.optim.proximal.cone import Cone, Epigraphs, HalfSpace
from casapurify.optim.proximal.function import Function
from casapurify.optim.proximal.pixelwise import Pixelwise, Positive, Signed
from casapurify.optim.solvers.problem import Blocks, Problem, Term
from casapurify.priors.catalogue import PRIORS
from casapurify.priors.prior import Layout, Prior


def physical_constraint(stokes: str, constraint: str) -> type[Pixelwise]:
    """Return the constraint that each pixel of these Stokes planes must meet.

    The cone bounds all further planes by the first. So it also bounds the further spectral terms of I, which keeps
    the spectrum positive and empty pixels empty. For I alone, at one frequency, it is I ≥ 0.
    """
    if stokes[0] != "I" or constraint == "signed":
        return Signed
    if constraint == "none" and len(stokes) > 1:
        return Positive
    return Cone


class Regulariser:
    """All of a problem but its data, for an image of the `stokes` parameters.

    An image with spectra has more `planes`, and if it is polarized, its cone holds at the `sections` of its band.

    `prior` is a name in `PRIORS`, or anything that makes a `Prior` from a `Layout`, such as its class. `support`
    (y, x) is where the image may differ from zero.
    """

    def __init__(
        self,
        prior: str | Callable[[Layout], Prior],
        constraint: str,
        stokes: str,
        shape: tuple[int, int],
        support: Array | None,
        neighbourhood: int = 1,
        planes: int | None = None,
        sections: Sections | None = None,
        nthreads: int = 1,
    ) -> None:
        layout = Layout(planes=planes or len(stokes), shape=shape, neighbourhood=neighbourhood, nthreads=nthreads)
        self._layout = layout
        make_prior = PRIORS[prior] if isinstance(prior, str) else prior
        self.prior = make_prior(layout)

        constraint_type = physical_constraint(stokes, constraint)
        self._is_cone = constraint_type is Cone

        def in_band(function: Pixelwise) -> Pixelwise:
            return InBand(function, sections) if sections and self._is_cone else function

        self.physical = in_band(constraint_type(support))
        """The constraint in closed form."""
        self.pixelwise = in_band(Epigraphs(support) if constraint == "epigraph" else constraint_type(support))
        """The constraint as the solver sees it, which also carries the charge on flux."""
        if constraint == "epigraph":
            heights = layout.reserve(2)
            self._constraints = [Term(self.pixelwise, [*range(layout.planes), *heights]), Term(HalfSpace(), heights)]
        else:
            self._constraints = [Term(self.pixelwise, layout.image)]

    def project(self, image: Array) -> Array:
        """Return an image that meets the constraint exactly."""
        if self._is_cone:
            # An empty pixel stays empty. Otherwise what the splitting leaves of P there would turn into flux.
            image = image * (image[0] > 0)
        return self.physical.prox(image, step=1.0)

    def problem(self, data: Function | Blocks, threshold: float) -> Problem:
        """Pose the problem with this data term. `threshold` is that of `Problem`."""
        layout = self._layout
        return Problem(
            shape=(layout.planes + layout.auxiliary, *layout.shape),
            planes=layout.planes,
            data=data,
            priors=self.prior.terms,
            constraints=self._constraints,
            project=self.project,
            threshold=threshold,
            nthreads=layout.nthreads,
        )

    def largest(self, x: Array) -> Array:
        """Return the size of each of the image's planes in the prior's terms. See `Prior.scale`."""
        return self.prior.scale(x)

    def reweight(self, x: Array, delta: Array) -> None:
        """Let the prior adapt to x, with one δ for each of the image's planes. See `Prior.adapt`."""
        self.prior.adapt(x, delta)

    @property
    def has_gradient(self) -> bool:
        return self.prior.has_gradient

    def prefer_ramps(self, slope: float) -> None:
        self.prior.prefer_ramps(slope)
