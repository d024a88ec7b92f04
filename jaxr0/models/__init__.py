"""Published models. Each builds with no arguments, with its source's values and R0 convention."""

from ._age_structured import AgeStructured
from ._birth_death import BirthDeath
from ._chikungunya import Chikungunya
from ._cholera import Cholera
from ._fixed_duration_sir import FixedDurationSIR
from ._leishmaniasis import Leishmaniasis
from ._measles import Measles
from ._ross_malaria import RossMalaria
from ._seasonal_seir import SeasonalSEIR
from ._two_phase_seir import TwoPhaseSEIR
from ._vaccinated_seirs import VaccinatedSEIRS

__all__ = [
    "AgeStructured",
    "BirthDeath",
    "Chikungunya",
    "Cholera",
    "FixedDurationSIR",
    "Leishmaniasis",
    "Measles",
    "RossMalaria",
    "SeasonalSEIR",
    "TwoPhaseSEIR",
    "VaccinatedSEIRS",
]
