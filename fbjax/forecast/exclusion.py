"""Limits as results: against the WIMP's mass, and against v_min with no halo assumed."""

import equinox as eqx
import numpy as np

from fbjax.forecast.profile.signal_size import CM2, LimitedQuantity
from fbjax.forecast.profile.validity import with_notes

METHODS = {
    "cls": "CLs",
    "feldman_cousins": "Feldman-Cousins",
    "bayes": "Bayesian, flat prior",
    "maximum_gap": "maximum gap",
    "optimum_interval": "optimum interval",
}


def three_digits(place: float) -> str:
    """A mass or a speed as it is said: 1000, not 1e+03."""
    return np.format_float_positional(place, 3, fractional=False, trim="-")


class _Flags(np.ndarray):
    """An array of flags that is true as a whole if each of them is."""

    def __bool__(self) -> bool:
        return bool(np.asarray(self).all())

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> np.ndarray:  # type: ignore[override]
        return array[()] if return_scalar else array


class _Pointwise:
    """Gives limits at several places, each with a message, their ``valid`` and ``gaps``."""

    observed: np.ndarray
    messages: tuple[str, ...]

    @property
    def valid(self) -> np.ndarray:
        """For each limit, whether there is no reason for doubt. In an ``if``, it is true when all are."""
        return np.array([message == "valid" for message in self.messages]).view(_Flags)

    @property
    def gaps(self) -> np.ndarray:
        """For each limit, whether there is none."""
        return np.isnan(np.asarray(self.observed))

    @property
    def _verdict(self) -> str:
        return "valid" if self.valid else f"NOT VALID at {np.count_nonzero(~self.valid)} of them"

    def _grouped(self, places: np.ndarray, unit: str) -> str:
        """Each reason for doubt once, with the places that it concerns."""
        reasons: dict[str, list[str]] = {}
        for place, message in zip(np.asarray(places), self.messages, strict=True):
            if message != "valid":
                reasons.setdefault(message, []).append(f"{place:.4g}")
        return ". ".join(f"At {', '.join(where)} {unit}: {reason}" for reason, where in reasons.items()) or "valid"


class LimitCurve(eqx.Module, _Pointwise):
    """Upper limits on the cross section, or on a coupling, at M masses.

    Look at ``valid`` and ``message`` first. A mass with no sensitivity is a gap: its limits are NaN, it is not
    valid, and its message says why.

    Attributes:
        masses: (M,) GeV.
        observed: (M,) in the ``unit``, like the next two and ``errors``.
        expected: (5, M) the limits from the backgrounds alone at -2, -1, 0, 1 and 2 sigma, rising.
        lower: (M,) the interval's lower end, which only Feldman and Cousins's method can lift from zero.
        events: (M,) the WIMP events that the observed limit stands for.
        errors: (M,) the Monte Carlo standard error of the observed limit, or zero.
        toys: (M,) how many toys stand behind the observed limit; zero where none were needed.
        significance: (M,) that of an excess, in sigma: local and asymptotic. NaN for Yellin's methods, and in gaps.
        messages: for each mass, "valid" or the reasons for doubt.
        method, confidence: as they were given.
        coupling: what is limited: "sigma_si" or "sigma_sd", per nucleon, or with operators a name such as "c7_p".
        unit: that of the ``coupling``, such as "cm^2" or "GeV^-2"; empty for a pure number.
        notes: for a WIMP with operators, what the limit is on, and the isotopes that the signal leaves out.
    """

    masses: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    lower: np.ndarray
    events: np.ndarray
    errors: np.ndarray
    toys: np.ndarray
    significance: np.ndarray
    messages: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    method: str = eqx.field(static=True)
    confidence: float
    coupling: str = eqx.field(static=True)
    unit: str = eqx.field(static=True, default=CM2)
    notes: tuple[str, ...] = eqx.field(static=True, default=(), converter=tuple)

    @property
    def quantity(self) -> LimitedQuantity:
        """Its ``coupling`` and ``unit`` together."""
        return LimitedQuantity(self.coupling, self.unit)

    @property
    def message(self) -> str:
        """The reasons for doubt, with the masses that they concern."""
        return self._grouped(self.masses, "GeV")

    def __repr__(self) -> str:
        text = f"{100 * float(self.confidence):g}% limits ({METHODS[self.method]}) at {len(self.masses)} masses: "
        text += self._verdict
        if not self.gaps.all():
            best = np.nanargmin(self.observed)
            text += f"\n  strongest: {self.quantity.bounded(self.observed[best])}"
            text += f" at {three_digits(self.masses[best])} GeV"
        return with_notes(text if self.valid else f"{text}\n  {self.message}", self.notes)


class HaloFreeLimit(eqx.Module, _Pointwise):
    """Upper limits on density x cross section x eta(v_min) / mass at V speeds, with no halo assumed.

    Look at ``valid`` and ``message`` first. A speed with no sensitivity is a gap, as in a `LimitCurve`.
    With operators, the square of a coupling stands for the cross section, in natural units.

    Attributes:
        v_min: (V,) km/s.
        observed: (V,) in the ``unit``, with the mass as m / c^2.
        events: (V,) the WIMP events of the halo that reaches the limit.
        messages: for each speed, "valid" or the reasons for doubt.
        covers: in words, the halos for which the limit holds.
        mass: the WIMP's, GeV.
        confidence: as it was given.
        coupling: with operators, the one whose square it is, as in a `LimitCurve`; else empty.
        unit: "per day", in which the field plots this quantity; for a coupling in GeV^-2, "GeV^-2 per day".
        notes: as in a `LimitCurve`.
    """

    v_min: np.ndarray
    observed: np.ndarray
    events: np.ndarray
    messages: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    covers: str = eqx.field(static=True)
    mass: float
    confidence: float
    coupling: str = eqx.field(static=True, default="")
    unit: str = eqx.field(static=True, default="per day")
    notes: tuple[str, ...] = eqx.field(static=True, default=(), converter=tuple)

    @property
    def message(self) -> str:
        """The reasons for doubt, with the speeds that they concern."""
        return self._grouped(self.v_min, "km/s")

    def __repr__(self) -> str:
        text = f"{100 * float(self.confidence):g}% limits with a free halo at {len(self.v_min)} speeds: {self._verdict}"
        if not self.gaps.all():
            best = np.nanargmin(self.observed)
            text += f"\n  strongest, for {float(self.mass):g} GeV: {self.observed[best]:.3g} {self.unit}"
            text += f" at {three_digits(self.v_min[best])} km/s"
        return with_notes(f"{text}\n  {self.covers}" + ("" if self.valid else f"\n  {self.message}"), self.notes)
