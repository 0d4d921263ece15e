"""The names under which models, and their parts, are stored in files."""

from .cardiff import Cardiff
from .forms import Polynomial, Quadratic
from .hot_s import Classic
from .load_dependent import Splines
from .load_model import LoadModel
from .own_basis import BasisModel, OwnBasis
from .pade import Ratio
from .qphd import Circles
from .td_forms import Monomials, Network
from .td_model import TimeDomainModel
from .td_region import Region
from .td_signals import Signals
from .td_taps import Taps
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
