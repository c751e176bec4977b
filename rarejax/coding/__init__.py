"""Error rates of binary linear codes and their decoders."""

from .channels.base import AbstractChannel
from .channels.discrete import BinaryErasure, BinarySymmetric, Tabulated
from .channels.gaussian import AWGN, sigma_from_db
from .channels.modulation import Modulated
from .codes.bch import BchCode
from .codes.code import Code
from .codes.codewords import low_weight_codewords, random_codewords
from .codes.patterns import Pattern
from .codes.polar import PolarCode
from .codes.structure import describe
from .decoding.algebraic import Algebraic
from .decoding.base import AbstractDecoder, Decoded, DecoderTraits
from .decoding.belief import BeliefPropagation
from .decoding.custom import CustomDecoder
from .decoding.exact import BitwiseMap
from .decoding.polar import SuccessiveCancellation
from .decoding.product import ProductDecoder
from .decoding.weights import Weights, load_weights, save_weights
from .design.circulant_shares import circulant_shares
from .design.compare import compare, comparisons
from .failure import DecodingFailure, iteration_limits
from .files import write_alist
from .files.load import load_code
from .files.patterns import load_patterns, save_patterns
from .methods.codeword_mixture import halfway_mixture
from .methods.find_patterns import find_patterns
from .methods.g_method import map_bit_error
from .methods.lis import LinkedOptions
from .methods.sphere import halfway_sphere
from .rates import error_rate, error_rates
from .results.comparison import Comparison
from .results.error_rate import ErrorRate
from .results.export import load_results, pool_results, save_failures, write_csv
from .search.pattern_finder import PatternFinder
from .training.run import train

__all__ = [
    "AWGN",
    "AbstractChannel",
    "AbstractDecoder",
    "Algebraic",
    "BchCode",
    "BeliefPropagation",
    "BinaryErasure",
    "BinarySymmetric",
    "BitwiseMap",
    "Code",
    "Comparison",
    "CustomDecoder",
    "Decoded",
    "DecoderTraits",
    "DecodingFailure",
    "ErrorRate",
    "LinkedOptions",
    "Modulated",
    "Pattern",
    "PatternFinder",
    "PolarCode",
    "ProductDecoder",
    "SuccessiveCancellation",
    "Tabulated",
    "Weights",
    "circulant_shares",
    "compare",
    "comparisons",
    "describe",
    "error_rate",
    "error_rates",
    "find_patterns",
    "halfway_mixture",
    "halfway_sphere",
    "iteration_limits",
    "load_code",
    "load_patterns",
    "load_results",
    "load_weights",
    "low_weight_codewords",
    "map_bit_error",
    "pool_results",
    "random_codewords",
    "save_failures",
    "save_patterns",
    "save_weights",
    "sigma_from_db",
    "train",
    "write_alist",
    "write_csv",
]
