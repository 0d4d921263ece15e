"""The names under which models, and their parts, are stored in files."""

from .tabulated.families.cardiff import Cardiff
from .tabulated.families.hot_s import Classic
from .tabulated.families.load_dependent import Splines
from .tabulated.families.own_basis import BasisModel, OwnBasis
from .tabulated.families.pade import Ratio
from .tabulated.families.qphd import Circles
from .tabulated.forms import Polynomial, Quadratic
from .tabulated.load_model import LoadModel
from .time_domain.forms import Monomials, Network
from .time_domain.model import TimeDomainModel
from .time_domain.region import Region
from .time_domain.signals import Signals
from .time_domain.taps import Taps
from .validation import Validation

MODEL_KINDS: dict[str, type] = {
    "load model": LoadModel,
    "cardiff": Cardiff,
    "basis model": BasisModel,
    "polynomial form": Polynomial,
    "quadratic form": Quadratic,
    "classic hot-s form": Classic,
    "circles form": Circles,
    "ratio form": Ratio,
    "splines form": Splines,
    "own form": OwnBasis,
    "time-domain model": TimeDomainModel,
    "time-domain network": Network,
    "time-domain polynomial": Monomials,
    "time-domain region": Region,
    "time-domain signals": Signals,
    "time-domain taps": Taps,
    "validation": Validation,
}
