"""The scale that a result is on: the link's or the response's."""

from dataclasses import dataclass

from xwomble.analysis.common.arguments import check_choice
from xwomble.analysis.posterior.dataset import Posterior
from xwomble.geo import units
from xwomble.geo.values import description
from xwomble.gp.process.links import LINKS

SCALES = ("link", "response")  # the same under the identity link


@dataclass(frozen=True)
class Scale:
    """A scale's `name`, the fit's `link`, and the units of the surface and of length."""

    name: str
    link: str
    unit: str
    length_unit: str

    @classmethod
    def of(cls, posterior: Posterior, name: str = "link") -> "Scale":
        ds = posterior.ds
        link, unit = posterior.link, description(ds["observed"]).get("units", "")
        check_choice("scale", name, SCALES)
        check_choice("link", link, LINKS)
        if (link, name) == ("log", "response"):
            exposure = ds["exposure"].attrs.get("units", "") if "exposure" in ds else ""
            unit = units.product((unit, 1), (exposure, -1)) if exposure else unit
        elif link != "identity":  # logarithms, odds and probabilities are pure numbers
            unit = ""
        return cls(name, link, unit, posterior.settings.length_unit)

    @property
    def through(self) -> str:
        """The link whose inverse takes the fitted surface to this scale."""
        return self.link if self.name == "response" else "identity"

    def units(self, per_length: int, power: int = 1) -> str:
        """The units of ``(surface / length**per_length) ** power``."""
        return units.product((self.unit, power), (self.length_unit, -per_length * power))

    def attrs(self, long_name: str) -> dict[str, str]:
        """Labels for a result. Its long name, which titles plots, says the scale if it matters."""
        if self.link != "identity":
            long_name += f" ({self.link if self.name == 'link' else self.name} scale)"
        return {"long_name": long_name, "scale": self.name, "link": self.link}
