"""Which ROIs are standards, and how their curves are fitted."""

from dataclasses import dataclass, field

from napari_mspix.analysis.amounts.amount_lists import ALL
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import Shown
from napari_mspix.model.mz.line import Weights


@dataclass(frozen=True)
class Standards:
    """See `analysis.fit_standards`. Ions go by their names, and ROIs by their keys.

    Attributes
    ----------
    amounts
        For one ion, or for `ALL`, each ROI's amount.
    unit
        That of the amounts. If it is no concentration, they are for whole spots.
    thickness_um
        0 if it is not known. Whole spots then give an amount for each area.
    left_out
        Pairs of an ion and an ROI.
    plain
        The ticked ions that stay intensities.
    carried
        Quantified ions from other files, which serve while there are no `amounts`.
    """

    amounts: dict[str, dict[str, float]] = field(default_factory=dict)
    unit: str = "µg/g"
    weights: Weights = "1/x"
    internal: Shown | None = None
    thickness_um: float = 0.0
    density: float = 1.0
    left_out: tuple[tuple[str, str], ...] = ()
    plain: tuple[str, ...] = ()
    carried: tuple[Combination, ...] = ()

    @property
    def keys(self) -> set[str]:
        return {key for own in self.amounts.values() for key in own}

    def of(self, ion: str) -> dict[str, float]:
        return self.amounts.get(ion, self.amounts.get(ALL, {}))
