"""What interference does to the peaks of a likelihood in its free couplings.

Couplings that interfere, directly or through others, form a group. The rate is the same if all of a group change
sign, so a group with no fixed coupling, whose bounds allow both signs, gives the posterior two mirror images.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from fbjax.inference.dependence import is_coupling
from fbjax.inference.likelihood.intensity import Intensity
from fbjax.inference.parameters import Free
from fbjax.inference.quadratic_form import free_and_fixed, joint_form, places_of

_RARE = 0.01  # of the posterior

Draws = Mapping[str, np.ndarray]  # (chain, draw, ...) by name


class _Element(NamedTuple):
    name: str
    place: Any  # its indices
    spec: Free

    @property
    def label(self) -> str:
        return self.name + "".join(f"[{i}]" for i in self.place)

    def of(self, draws: Draws) -> np.ndarray:
        return np.asarray(draws[self.name])[(..., *self.place)]

    @property
    def centre(self) -> float:
        """The constraint's mean over its variance, or 0 without one."""
        if self.spec.mean is None or self.spec.sigma is None:
            return 0.0
        centre = np.asarray(self.spec.mean) / np.asarray(self.spec.sigma) ** 2
        return float(centre[self.place] if centre.size > 1 else centre.item())

    def log_odds(self, draws: Draws) -> np.ndarray:
        """Those of the prior, for minus each draw against the draw."""
        mirror = -self.of(draws)
        inside = (float(self.spec.low) <= mirror) & (mirror <= float(self.spec.high))
        return np.where(inside, 2 * mirror * self.centre, -np.inf)


class CouplingGroup(NamedTuple):
    """Free couplings that interfere, and whether they do so with a ``fixed`` one."""

    elements: list[_Element]
    fixed: bool

    @property
    def labels(self) -> str:
        return ", ".join(element.label for element in self.elements)

    @property
    def mirrored(self) -> bool:
        return not self.fixed and all(float(one.spec.low) < 0 < float(one.spec.high) for one in self.elements)

    @property
    def symmetric(self) -> bool:
        """Whether it has mirror images of equal weight."""
        even = (float(one.spec.low) == -float(one.spec.high) and not one.centre for one in self.elements)
        return self.mirrored and all(even)

    def sides(self, draws: Draws) -> np.ndarray:
        """Which image each draw is in, as the sign of the coupling that keeps furthest from zero."""
        each = [element.of(draws) for element in self.elements]
        clearest = min(each, key=lambda x: np.std(np.abs(x)) / (np.mean(np.abs(x)) + 1e-300))
        return np.where(clearest < 0, -1.0, 1.0)

    def times(self, draws: Draws, signs: np.ndarray) -> dict[str, np.ndarray]:
        changed = dict(draws)
        for element in self.elements:
            changed[element.name] = np.array(changed[element.name])
            changed[element.name][(..., *element.place)] *= signs
        return changed


def coupling_groups(intensity: Intensity) -> list[CouplingGroup]:
    """Those of its free couplings."""
    wimp = intensity.model.wimp
    specs = {name: spec for name, spec in intensity.parameters.by_name.items() if is_coupling(name, wimp)}
    if not specs:
        return []
    at_place = {
        place: _Element(name, index, spec)
        for name, spec in specs.items()
        for index, place in np.ndenumerate(places_of(name, wimp))
    }
    places, directions = free_and_fixed(specs, wimp)
    form = directions.T @ joint_form(wimp, intensity.model.experiments) @ directions
    free, fixed = np.split(connected_components(form != 0)[1], [len(places)])
    return [CouplingGroup([at_place[i] for i in places[free == k]], k in fixed) for k in np.unique(free)]


def in_one_image(groups: list[CouplingGroup], draws: Draws) -> Any:
    """The draws, reflected so that chains which differ only in their image agree."""
    for group in groups:
        draws = group.times(draws, group.sides(draws)) if group.symmetric else draws
    return draws


def in_both_images(groups: list[CouplingGroup], draws: Draws, random: np.random.Generator) -> Any:
    """The draws, each reflected at random. That leaves the posterior as it is, and crosses where no chain could."""
    for group in groups:
        if group.symmetric:
            draws = group.times(draws, random.choice([-1.0, 1.0], group.sides(draws).shape))
    return draws


def mirror_problems(groups: list[CouplingGroup], draws: Draws) -> list[str]:
    """For images of unequal weight, which reflection cannot mend, if a chain has kept to one."""
    problems = []
    for group in (one for one in groups if one.mirrored and not one.symmetric):
        log_odds = np.sum([element.log_odds(draws) for element in group.elements], axis=0)
        crossed = np.ptp(group.sides(draws), axis=1).all()
        if not crossed and np.exp(np.minimum(log_odds, 0)).mean() > _RARE:
            problems.append(
                f"The chains miss the posterior's mirror image in {group.labels}: give a lower bound of 0, or a prior "
                "that is symmetric about 0."
            )
    return problems


def sign_notes(groups: list[CouplingGroup]) -> list[str]:
    notes = []
    for group in groups:
        if group.mirrored:
            sign = "common sign" if group.elements[1:] else "sign"
            notes.append(f"The rate does not depend on the {sign} of {group.labels}: a lower bound of 0 gives a size.")
        if group.fixed or group.elements[1:]:
            notes.append(
                f"Interference may give the likelihood another peak in {group.labels}, which is not looked for: "
                "start from other signs too."
            )
    return notes
