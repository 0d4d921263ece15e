"""The names under which models, and their parts, are stored in files."""

from .cardiff import Cardiff
from .forms import Polynomial, Quadratic
from .hot_s import Classic
from .load_dependent import Splines
from .load_model import LoadModel
from .own_basis import BasisModel, OwnBasis
from .pade import Ratio
from .qphd import Circles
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
    "validation": Validation,
}
